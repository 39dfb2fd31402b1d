//! The change to try on a pool.

use std::collections::HashSet;
use std::str::FromStr;

use lb_model::config::{Backend, BackendAddress, Weight};
use lb_model::problem::{Kind, Problem, Quoted, count};
use lb_table::MAX_MEMBERS;

use super::pool::{Pool, made_up_addresses};

#[derive(clap::Args)]
#[command(next_help_heading = "The change, made in this order")]
pub struct Change {
    /// Remove the last N backends, or this one
    #[arg(long, value_name = "N|ADDR")]
    remove: Vec<Which>,
    /// Drain the last N backends, or this one; a failure has the same effect
    #[arg(long, value_name = "N|ADDR")]
    drain: Vec<Which>,
    /// Add N backends, or this one, at the end and with weight 1
    #[arg(long, value_name = "N|ADDR")]
    add: Vec<Which>,
    /// Give a backend another weight
    #[arg(long, value_name = "ADDR=N")]
    weight: Vec<Reweight>,
}

#[derive(Clone, Copy)]
enum Which {
    Count(usize),
    Address(BackendAddress),
}

#[derive(Clone, Copy)]
struct Reweight(BackendAddress, Weight);

impl FromStr for Which {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        if text.contains(['.', ':']) {
            return text.parse().map(Self::Address);
        }
        text.trim().parse().ok().filter(|&number| number <= MAX_MEMBERS).map(Self::Count).ok_or_else(|| {
            Problem::new(format!("{} is not a number of backends or an address", Quoted(text)))
                .help(format!("give a number up to {MAX_MEMBERS}, or an address such as 10.0.1.1"))
        })
    }
}

impl FromStr for Reweight {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let (address, weight) = text.split_once('=').ok_or_else(|| {
            Problem::new("this is not an address with a weight").help("write one such as 10.0.1.1=3")
        })?;
        Ok(Self(address.parse()?, weight.parse()?))
    }
}

impl Which {
    /// Their places in the list, in rising order.
    fn find(self, Pool(backends): &Pool) -> Result<Vec<usize>, Problem> {
        let size = backends.len();
        match self {
            Self::Count(number) if number <= size => Ok((size - number..size).collect()),
            Self::Count(number) => {
                let error = format!("cannot take {number} out of a pool of {}", count(size, "backend"));
                Err(Problem::new(error).help("give a smaller number").kind(Kind::Usage))
            }
            Self::Address(address) => {
                let found: Vec<_> = (0..size).filter(|&it| address.covers(backends[it].address)).collect();
                if !found.is_empty() {
                    return Ok(found);
                }
                let help = backends.first().map_or_else(
                    || "the pool is empty by then; remove fewer".to_owned(),
                    |first| format!("name one of the pool, such as {}", first.address),
                );
                Err(Problem::new(format!("there is no backend {address}")).help(help).kind(Kind::NotFound))
            }
        }
    }
}

impl Change {
    pub fn apply(&self, before: &Pool) -> Result<Pool, Problem> {
        let mut pool = before.clone();
        for which in &self.remove {
            for place in which.find(&pool)?.into_iter().rev() {
                pool.0.remove(place);
            }
        }
        for which in &self.drain {
            which.find(&pool)?.into_iter().for_each(|place| pool.0[place].drain = true);
        }
        for &which in &self.add {
            add(which, &mut pool, before)?;
        }
        for &Reweight(address, weight) in &self.weight {
            Which::Address(address).find(&pool)?.into_iter().for_each(|place| pool.0[place].weight = weight);
        }
        if pool.takers().next().is_none() {
            return Err(Problem::new("the change leaves no backend that takes flows")
                .help("keep one that has a positive weight and is not drained")
                .kind(Kind::Usage));
        }
        Ok(pool)
    }
}

fn add(which: Which, pool: &mut Pool, before: &Pool) -> Result<(), Problem> {
    match which {
        Which::Count(number) => {
            // A new backend must not be taken for one that was just removed.
            let used: HashSet<_> = before.0.iter().chain(&pool.0).map(|it| it.address).collect();
            pool.0.extend(made_up_addresses().filter(|it| !used.contains(it)).take(number).map(Backend::new));
        }
        Which::Address(address) if pool.0.iter().any(|it| it.address == address) => {
            return Err(Problem::new(format!("backend {address} is already in the pool"))
                .help(format!("add another, or reweight it with --weight {address}=2"))
                .kind(Kind::Usage));
        }
        Which::Address(address) => pool.0.push(Backend::new(address)),
    }
    if pool.0.len() > MAX_MEMBERS {
        let error = lb_table::Error::TooManyMembers(pool.0.len());
        return Err(Problem::new(error.to_string()).help("add fewer, or start with fewer").kind(Kind::Usage));
    }
    Ok(())
}

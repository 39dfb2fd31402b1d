//! `lb simulate`: builds each algorithm's table for a pool, before and after a change, and compares them.
//! Of this crate, it uses only `console`.

mod change;
mod measure;
mod picture;
mod pool;
mod report;
mod ring_picture;
mod svg;
#[cfg(test)]
mod tests;

use std::num::NonZeroU16;
use std::path::PathBuf;

use indicatif::ProgressBar;
use lb_model::config::{self, Keyword, Weight};
use lb_model::problem::{Kind, Problem, count};
use lb_table::{Algorithm, DEFAULT_KEY, DEFAULT_VNODES, MAX_MEMBERS};

use self::change::Change;
use self::measure::{Method, Scenario};
use self::pool::Pool;
use self::report::Report;
use crate::console::{Common, words};

const EXAMPLES: &str = "\
Examples:
  lb simulate --backends 10 --add 1 --svg growth.svg
  lb simulate --backends 100 --weights 1,4 --drain 10.0.1.7 --trials 20
  lb simulate --config lb.toml --service web --weight 10.0.1.2=3";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Make up a pool of this size, numbered from 10.0.1.1
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    backends: u16,
    /// Its weights, repeated as often as needed
    #[arg(long, value_name = "N,N…", value_delimiter = ',', default_value = "1")]
    weights: Vec<Weight>,
    /// Take the pool, the key and vnodes from this file, as if all backends were up
    #[arg(long, value_name = "FILE", conflicts_with_all = ["backends", "weights"])]
    config: Option<PathBuf>,
    /// The file's service, by name or VIP; needed if there are several
    #[arg(long, value_name = "NAME", requires = "config", conflicts_with_all = ["backends", "weights"])]
    service: Option<String>,
    /// Compare only these, and `hash % N`
    #[arg(long = "algorithm", value_name = "ALGORITHM", value_delimiter = ',', value_parser = words::<Algorithm>())]
    algorithms: Vec<Algorithm>,
    /// The ring's points for each unit of weight [default: 160]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    vnodes: Option<u16>,
    /// Average over this many hash keys, of which the first is the pool's own
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1000))]
    trials: u16,
    /// Draw balance and movement, and the ring of a pool of up to 12
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    change: Change,
}

pub fn run(args: &Args, common: &Common) -> Result<(), Problem> {
    let (methods, scenario) = (args.methods()?, args.scenario()?);
    // It shows only on a terminal.
    let progress = ProgressBar::new(methods.len() as u64 * u64::from(args.trials));
    let report = Report::new(&scenario, &methods, args.trials, &progress);
    progress.finish_and_clear();
    if let Some(path) = &args.svg {
        std::fs::write(path, picture::draw(&scenario, &report)).map_err(|error| {
            Problem::new(format!("cannot write {}", path.display()))
                .because(error)
                .help("give --svg a file in a directory that you can write to")
        })?;
    }
    common.output().report(&report, Report::text)
}

impl Args {
    fn methods(&self) -> Result<Vec<Method>, Problem> {
        let is_chosen = |it: &Algorithm| self.algorithms.is_empty() || self.algorithms.contains(it);
        if self.vnodes.is_some() && !is_chosen(&Algorithm::Ring) {
            let problem = Problem::new("--vnodes applies only to the ring");
            return Err(problem.help("leave it out, or add --algorithm ring").kind(Kind::Usage));
        }
        let chosen = Algorithm::WORDS.iter().map(|&(_, algorithm)| algorithm).filter(is_chosen);
        Ok(chosen.map(Method::Consistent).chain([Method::Modulo]).collect())
    }

    fn scenario(&self) -> Result<Scenario, Problem> {
        let (before, key, vnodes) = match &self.config {
            Some(path) => {
                let config = config::read(path)?;
                let service = config.select_or_only(self.service.as_deref())?;
                (Pool(service.backends.clone()), config.hash_key.clone(), service.vnodes)
            }
            None if self.weights.len() > self.backends.into() => {
                let (weights, backends) = (self.weights.len(), count(self.backends, "backend"));
                let problem = Problem::new(format!("there are {weights} weights for {backends}"));
                return Err(problem
                    .help(format!("give fewer, or use --backends {weights}"))
                    .kind(Kind::Usage));
            }
            None => (Pool::made_up(self.backends.into(), &self.weights), DEFAULT_KEY.to_owned(), None),
        };
        if before.takers().next().is_none() {
            return Err(Problem::new("no backend of the pool takes flows")
                .help("it needs one that has a positive weight and is not drained"));
        }
        let vnodes = self.vnodes.and_then(NonZeroU16::new).or(vnodes).unwrap_or(DEFAULT_VNODES);
        Ok(Scenario { after: self.change.apply(&before)?, before, key, vnodes })
    }
}

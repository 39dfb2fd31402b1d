//! Builds tables and measures them.

use std::num::NonZeroU16;
use std::time::Instant;

use indicatif::ProgressBar;
use lb_common::flow::split_mix;
use lb_model::config::Keyword;
use lb_table::{Algorithm, Builder, Error, SLOTS, Table, seed_of};
use serde::Serialize;

use super::pool::Pool;

#[derive(Clone, Copy, PartialEq)]
pub enum Method {
    Consistent(Algorithm),
    /// The bad example.
    Modulo,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::Consistent(algorithm) => algorithm.word(),
            Self::Modulo => "hash % N",
        }
    }
}

/// Both pools have a backend that takes flows.
pub struct Scenario {
    pub before: Pool,
    pub after: Pool,
    pub key: String,
    pub vnodes: NonZeroU16,
}

/// Means over the trials, for the pool after the change. A load is a backend's slots over its fair share.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Figures {
    pub peak_to_mean: f64,
    pub least_to_mean: f64,
    /// The standard deviation of the loads.
    pub deviation: f64,
    /// A part of all slots.
    pub moved: f64,
    pub build_ms: f64,
}

impl Scenario {
    pub fn has_change(&self) -> bool {
        self.before != self.after
    }

    pub fn table(&self, method: Method, pool: &Pool, trial: u16) -> Result<Table, Error> {
        let key = if trial == 0 { self.key.clone() } else { format!("{}/{trial}", self.key) };
        match method {
            Method::Consistent(it) => Builder::new(it).key(&key).vnodes(self.vnodes).build(&pool.members()),
            Method::Modulo => Ok(modulo(pool, seed_of(&key))),
        }
    }

    pub fn measure(&self, method: Method, trials: u16, progress: &ProgressBar) -> Result<Figures, Error> {
        let (shares, part, mut mean) = (self.after.shares(), 1.0 / f64::from(trials), Figures::default());
        for trial in (0..trials).inspect(|_| progress.inc(1)) {
            let start = Instant::now();
            let table = self.table(method, &self.after, trial)?;
            mean.build_ms += part * start.elapsed().as_secs_f64() * 1000.0;

            let counts = table.slot_counts();
            let slots = |name| table.backends().binary_search(name).map_or(0, |found| counts[found]);
            let loads = shares.iter().map(|(name, share)| f64::from(slots(name)) / (share * SLOTS as f64));
            let loads: Vec<_> = loads.collect();
            let squares: f64 = loads.iter().map(|load| (load - 1.0).powi(2)).sum();
            mean.peak_to_mean += part * loads.iter().copied().fold(0.0, f64::max);
            mean.least_to_mean += part * loads.iter().copied().fold(f64::INFINITY, f64::min);
            mean.deviation += part * (squares / loads.len() as f64).sqrt();
            if self.has_change() {
                let moved = self.table(method, &self.before, trial)?.slots_moved(&table);
                mean.moved += part * moved as f64 / SLOTS as f64;
            }
        }
        Ok(mean)
    }
}

/// A backend is counted once for each unit of its weight.
fn modulo(pool: &Pool, seed: u64) -> Table {
    let (mut total, mut ends) = (0, Vec::new());
    for backend in pool.takers() {
        total += u64::from(backend.weight.0);
        ends.push(total);
    }
    let owner = |slot| {
        let remainder = split_mix(seed, slot) % total;
        ends.partition_point(|&end| end <= remainder) as u16
    };
    let names = pool.takers().map(|it| it.address.to_string()).collect();
    Table::from_owners(names, (0..SLOTS as u64).map(owner).collect())
}

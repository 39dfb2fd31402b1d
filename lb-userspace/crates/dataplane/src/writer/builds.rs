//! Builds lookup tables: quick ones at once, and the others on a thread, one for each pool at a time.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lb_model::plan::{PoolKey, Recipe};
use lb_table::Table;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Histogram;

/// Counts the plans that have been applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Round(u64);

impl Round {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

pub(super) struct Built {
    pub recipe: Recipe,
    /// Of the plan that the recipe came from.
    pub round: Round,
    pub table: Table,
    took: Duration,
}

impl Built {
    fn new(recipe: Recipe, round: Round) -> Result<Self> {
        let began = Instant::now();
        Ok(Self { table: recipe.build()?, took: began.elapsed(), recipe, round })
    }
}

pub(super) struct Builds {
    orders: Sender<(PoolKey, Recipe, Round)>,
    deliveries: Receiver<(PoolKey, Result<Built>)>,
    running: FxHashSet<PoolKey>,
    finished: FxHashMap<PoolKey, Result<Built>>,
    prepared: Vec<Built>,
    pub times: Histogram,
}

impl Builds {
    pub fn start(on_finished: impl Fn() + Send + 'static) -> Result<Self> {
        let ((orders, taken), (deliver, deliveries)) = (channel(), channel());
        let work = move || {
            for (key, recipe, round) in taken {
                deliver.send((key, Built::new(recipe, round))).ok();
                on_finished();
            }
        };
        std::thread::Builder::new().name("tables".into()).spawn(work).context("cannot start a thread")?;
        Ok(Self {
            orders,
            deliveries,
            running: <_>::default(),
            finished: <_>::default(),
            prepared: Vec::new(),
            times: <_>::default(),
        })
    }

    /// Takes delivery of the tables of the pools that remain.
    pub fn collect(&mut self, remains: impl Fn(&PoolKey) -> bool) {
        for (key, built) in self.deliveries.try_iter() {
            self.running.remove(&key);
            self.finished.insert(key, built);
        }
        self.finished.retain(|key, _| remains(key));
    }

    pub fn finished(&mut self, key: PoolKey) -> Result<Option<Built>> {
        Ok(self.finished.remove(&key).transpose()?.inspect(|built| self.times.add(built.took)))
    }

    pub fn order(&mut self, key: PoolKey, recipe: &Recipe, round: Round) {
        if self.running.insert(key) {
            self.orders.send((key, recipe.clone(), round)).ok();
        }
    }

    /// Builds on several cores what `now` is about to be asked for.
    pub fn prepare(&mut self, recipes: &[&Recipe], round: Round) {
        self.prepared.clear();
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(recipes.len() / 4);
        if cores < 2 {
            return;
        }
        let build = |share: &[&Recipe]| -> Vec<_> {
            share.iter().flat_map(|&it| Built::new(it.clone(), round)).collect()
        };
        std::thread::scope(|scope| {
            let start = |share| std::thread::Builder::new().spawn_scoped(scope, move || build(share));
            let threads: Vec<_> = recipes.chunks(recipes.len().div_ceil(cores)).flat_map(start).collect();
            self.prepared.extend(threads.into_iter().flat_map(|thread| thread.join().unwrap_or_default()));
        });
    }

    pub fn now(&mut self, recipe: &Recipe, round: Round) -> Result<Built> {
        let prepared = self.prepared.iter().position(|it| it.recipe == *recipe && it.round == round);
        let prepared = prepared.map(|index| self.prepared.swap_remove(index));
        prepared
            .map_or_else(|| Built::new(recipe.clone(), round), Ok)
            .inspect(|built| self.times.add(built.took))
    }
}

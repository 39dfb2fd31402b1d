//! Builds lookup tables: quick ones at once, and the others on a thread, one for each pool at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lb_model::histogram::Histogram;
use lb_model::plan::{PoolKey, Recipe};
use lb_table::Table;
use rustc_hash::{FxHashMap, FxHashSet};

use super::HeadStart;
use crate::placement::Generation;

pub(super) struct Built {
    pub recipe: Recipe,
    /// Of the plan that the recipe came from.
    pub generation: Generation,
    pub table: Table,
    pub digest: Arc<str>,
    pub slot_counts: Vec<u32>,
    took: Duration,
}

impl Built {
    pub fn new(recipe: Recipe, generation: Generation) -> Result<Self> {
        let began = Instant::now();
        let table = recipe.build()?;
        let took = began.elapsed();
        Ok(Self {
            digest: table.digest().into(),
            slot_counts: table.slot_counts(),
            table,
            took,
            recipe,
            generation,
        })
    }
}

pub(super) struct Builds {
    orders: Sender<(PoolKey, Recipe, Generation)>,
    deliveries: Receiver<(PoolKey, Result<Built>)>,
    running: FxHashSet<PoolKey>,
    finished: FxHashMap<PoolKey, Result<Built>>,
    prepared: Vec<Built>,
    pub head_start: HeadStart,
    pub times: Histogram,
}

impl Builds {
    pub fn start(on_finished: impl Fn() + Send + 'static) -> Result<Self> {
        let ((orders, taken), (deliver, deliveries)) = (channel(), channel());
        let work = move || {
            for (key, recipe, generation) in taken {
                deliver.send((key, Built::new(recipe, generation))).ok();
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
            head_start: <_>::default(),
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

    pub fn order(&mut self, key: PoolKey, recipe: &Recipe, generation: Generation) {
        if self.running.insert(key) {
            self.orders.send((key, recipe.clone(), generation)).ok();
        }
    }

    /// Builds on several cores what `now` is about to be asked for.
    pub fn prepare(&mut self, recipes: &[&Recipe], generation: Generation) {
        self.prepared.clear();
        let mut unbuilt = Vec::new();
        for &recipe in recipes {
            match self.head_start.take(recipe) {
                Some(built) => self.prepared.push(Built { generation, ..built }),
                None => unbuilt.push(recipe),
            }
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(unbuilt.len() / 4);
        if cores < 2 {
            return;
        }
        let next = AtomicUsize::new(0);
        let build = || -> Vec<_> {
            let taken = std::iter::from_fn(|| unbuilt.get(next.fetch_add(1, Ordering::Relaxed)));
            taken.flat_map(|&recipe| Built::new(recipe.clone(), generation)).collect()
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                (1..cores).flat_map(|_| std::thread::Builder::new().spawn_scoped(scope, build)).collect();
            self.prepared.extend(build());
            self.prepared.extend(threads.into_iter().flat_map(|thread| thread.join().unwrap_or_default()));
        });
    }

    pub fn now(&mut self, recipe: &Recipe, generation: Generation) -> Result<Built> {
        let prepared =
            self.prepared.iter().position(|it| it.recipe == *recipe && it.generation == generation);
        let prepared = prepared.map(|index| self.prepared.swap_remove(index));
        prepared
            .map_or_else(|| Built::new(recipe.clone(), generation), Ok)
            .inspect(|built| self.times.add(built.took))
    }
}

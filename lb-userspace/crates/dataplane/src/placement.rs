//! Where the writer has put each service and backend.

use std::sync::Arc;
use std::time::Instant;

use lb_common::backend::BackendId;
use lb_common::service::ServiceId;
use lb_model::config::BackendAddress;
use lb_model::plan::{Member, Pool, PoolKey, Pools};
use rustc_hash::FxHashMap;

/// Counts the plans that have been applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(u64);

impl Generation {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Default)]
pub struct Placement(pub(crate) FxHashMap<PoolKey, Placed>);

#[derive(Clone)]
pub struct Placed {
    pub id: ServiceId,
    pub digest: Arc<str>,
    /// Of the last plan that its table matches. It lags while a slow table is being built.
    pub generation: Generation,
    /// When a slow table last came in.
    pub caught_up: Option<Instant>,
    pub(crate) backends: Arc<FxHashMap<BackendAddress, PlacedBackend>>,
}

#[derive(Clone, Copy)]
pub struct PlacedBackend {
    pub id: BackendId,
    pub slots: u32,
    /// Whether its service can give it new flows without a slot: by its policy, or by persistence.
    pub may_be_picked: bool,
}

impl Placement {
    pub fn of(&self, pool: PoolKey) -> Option<&Placed> {
        self.0.get(&pool)
    }

    /// Each of the pools that is in the maps.
    pub fn join<'a>(&'a self, pools: &'a Pools) -> impl Iterator<Item = (&'a Pool, &'a Placed)> {
        pools.iter().filter_map(|pool| Some((pool, self.of(pool.key)?)))
    }

    /// Whether every table matches this plan or a later one.
    pub fn has_reached(&self, generation: Generation) -> bool {
        self.0.values().all(|placed| placed.generation >= generation)
    }
}

impl Placed {
    pub fn backend(&self, address: BackendAddress) -> Option<&PlacedBackend> {
        self.backends.get(&address)
    }

    /// Each of the pool's members that is in the maps.
    pub fn join<'a>(&'a self, pool: &'a Pool) -> impl Iterator<Item = (&'a Member, &'a PlacedBackend)> {
        pool.members.iter().filter_map(|member| Some((member, self.backend(member.backend.address)?)))
    }

    pub fn takes_flows(&self) -> bool {
        self.backends.values().any(|backend| backend.slots > 0)
    }

    /// Whether this backend can be picked, or the table gives it slots, or is still being built for `latest` and so might.
    pub fn may_send_new_flows(&self, address: BackendAddress, latest: Generation) -> bool {
        self.generation < latest || self.backend(address).is_some_and(|it| it.slots > 0 || it.may_be_picked)
    }
}

//! The pools as they stand, carried from one config to the next.

use std::sync::Arc;
use std::time::Instant;

use lb_common::backend::MAX_BACKENDS;
use lb_common::service::{SERVICE_IDS, ServiceId};
use rustc_hash::FxHashMap;

use super::{Bar, Health, Member};
use crate::config::{
    Backend, BackendAddress, Config, Mode, Service, ServiceName, Tracking, Vip, WhenAllDown,
};
use crate::dataplane::AdoptedService;
use crate::net::Reach;
use crate::problem::Problem;

/// Follows a service through changes of its name or its VIPs, so that its flows stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PoolKey(u64);

impl PoolKey {
    pub fn adopted(id: ServiceId) -> Self {
        Self(id.index() as u64)
    }
}

#[derive(Clone)]
pub struct Pool {
    pub key: PoolKey,
    pub service: Arc<Service>,
    /// The service's backends in its order, then those that are leaving.
    pub members: Vec<Member>,
    /// At start-up a table is not built from part of the results.
    pub holds_table: bool,
}

impl Pool {
    pub fn new(key: PoolKey, service: &Service) -> Self {
        let members = service.backends.iter().copied().map(Member::new).collect();
        Self { key, service: Arc::new(service.clone()), members, holds_table: false }
    }

    /// Whether `when_all_down = "try-all"` is in effect.
    pub fn tries_all(&self) -> bool {
        let bars = || self.members.iter().map(|member| member.bar(&self.service, false));
        self.service.when_all_down == WhenAllDown::TryAll
            && bars().all(|bar| bar.is_some())
            && bars().any(|bar| matches!(bar, Some(Bar::Down(_))))
    }

    pub fn is_settled(&self) -> bool {
        self.members.iter().all(|member| member.is_settled(&self.service))
    }

    /// Takes what is known of the backends of a pool that had one of its VIPs, whose flows come along.
    fn inherit(&mut self, other: &Self, now: Instant) {
        let indexes: FxHashMap<_, _> =
            self.members.iter().enumerate().map(|(index, it)| (it.backend.address, index)).collect();
        let can_keep = self.service.tracking == Tracking::Flows
            && self.service.translates() == other.service.translates();
        for known in &other.members {
            match indexes.get(&known.backend.address).map(|&index| &mut self.members[index]) {
                Some(member) if member.health == Health::Pending => {
                    *member = Member { backend: member.backend, leaving: None, ..known.clone() }
                }
                None if can_keep => self.members.push(Member { leaving: Some(now), ..known.clone() }),
                _ => {}
            }
        }
    }

    fn carried_to(&self, service: &Service, now: Instant) -> Self {
        if *self.service == *service {
            return self.clone();
        }
        let mut before: FxHashMap<_, _> = self.members.iter().map(|it| (it.backend.address, it)).collect();
        let mut pool = Self { holds_table: self.holds_table, ..Self::new(self.key, service) };
        for member in &mut pool.members {
            if let Some(known) = before.remove(&member.backend.address) {
                *member = Member { backend: member.backend, leaving: None, ..known.clone() };
            }
        }
        if service.tracking == Tracking::Flows && service.translates() == self.service.translates() {
            let deleted = self.members.iter().filter(|it| before.contains_key(&it.backend.address));
            pool.members.extend(deleted.map(|it| Member { leaving: it.leaving.or(Some(now)), ..it.clone() }));
        }
        pool
    }
}

#[derive(Clone)]
pub struct Roster {
    /// In the config's order.
    pub pools: Vec<Pool>,
    next_key: u64,
}

impl Roster {
    /// Of what a running data path serves, if there is one.
    pub fn adopt(services: Vec<AdoptedService>) -> Self {
        let pool = |adopted: AdoptedService| {
            let members = adopted.backends.iter().map(|it| {
                let mut member =
                    Member::new(Backend { address: it.address, weight: it.weight, drain: false });
                member.health = it.health;
                member.reach = if it.has_path { Reach::Inherited } else { Reach::Resolving };
                member
            });
            let members: Vec<_> = members.collect();
            let backends = members.iter().map(|member| member.backend).collect();
            let mode = if adopted.translates { Mode::Fullnat } else { Mode::default() };
            let service = Arc::new(Service { backends, mode, ..Service::new(adopted.name, adopted.vips) });
            Pool { key: PoolKey::adopted(adopted.id), service, members, holds_table: true }
        };
        Self { pools: services.into_iter().map(pool).collect(), next_key: SERVICE_IDS as u64 }
    }

    pub fn by_key(&self) -> FxHashMap<PoolKey, &Pool> {
        self.pools.iter().map(|pool| (pool.key, pool)).collect()
    }

    pub fn is_ramping(&self) -> bool {
        let slow = self.pools.iter().filter(|pool| pool.service.slow_start.is_some());
        slow.flat_map(|pool| &pool.members).any(|member| member.ramp_percent().is_some())
    }

    /// Lets a leaving backend go without waiting for its flows.
    pub fn evict(&mut self, service: &ServiceName, backend: BackendAddress) {
        for pool in self.pools.iter_mut().filter(|pool| pool.service.name == *service) {
            pool.members.retain(|member| member.leaving.is_none() || member.backend.address != backend);
        }
    }

    /// The roster under another config. A backend that the config lacks stays, as leaving.
    pub fn under(&self, config: &Config, now: Instant) -> Result<Self, Problem> {
        let mut next_key = self.next_key;
        let pool = |(service, before): (&Service, Option<&Pool>)| {
            before.map_or_else(
                || {
                    next_key += 1;
                    Pool::new(PoolKey(next_key), service)
                },
                |before| before.carried_to(service, now),
            )
        };
        let predecessors = self.predecessors(config);
        let mut pools: Vec<_> = config.services.iter().zip(predecessors.iter().copied()).map(pool).collect();
        for (pool, before) in pools.iter_mut().zip(predecessors) {
            let is_gained = |vip: &&Vip| before.is_none_or(|before| !before.service.vips.contains(vip));
            let gained: Vec<_> = pool.service.vips.iter().filter(is_gained).copied().collect();
            let others = self.pools.iter().take_while(|_| !gained.is_empty());
            for other in others.filter(|other| Vip::any_overlap(&other.service.vips, &gained)) {
                pool.inherit(other, now);
            }
        }
        if pools.iter().map(|pool| pool.members.len()).sum::<usize>() > MAX_BACKENDS {
            return Err(Problem::new(format!("there would be more than {MAX_BACKENDS} backends in all"))
                .because("backends that were deleted from the config count until their flows end")
                .help("replace the backends in smaller steps"));
        }
        Ok(Self { pools, next_key })
    }

    /// For each service, the pool that has its flows: by name and VIP, else by VIP, else by name.
    fn predecessors(&self, config: &Config) -> Vec<Option<&Pool>> {
        let mut unmatched: FxHashMap<_, _> =
            self.pools.iter().map(|pool| (&pool.service.name, pool)).collect();
        let shares_vip = |pool: &Pool, service: &Service| Vip::any_overlap(&pool.service.vips, &service.vips);
        let mut found = vec![None; config.services.len()];
        for round in 0..3 {
            for (service, found) in
                config.services.iter().zip(&mut found).filter(|(_, found)| found.is_none())
            {
                let namesake = unmatched.get(&service.name).copied();
                *found = match round {
                    0 => namesake.filter(|pool| shares_vip(pool, service)),
                    1 => unmatched
                        .values()
                        .copied()
                        .filter(|pool| shares_vip(pool, service))
                        .min_by_key(|pool| pool.key.0),
                    _ => namesake,
                };
                found.map(|pool| unmatched.remove(&pool.service.name));
            }
        }
        found
    }
}

//! The pools as they stand, carried from one config to the next.

use std::sync::Arc;
use std::time::Instant;

use lb_common::backend::MAX_BACKENDS;
use lb_common::service::{SERVICE_IDS, ServiceId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Bar, Health, Member, Past, Recheck};
use crate::config::{self, Backend, BackendAddress, Config, Mode, Service, ServiceName, Vip, WhenAllDown};
use crate::hop::Reach;
use crate::plan::AdoptedService;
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
    pub past: Arc<Past>,
}

impl Pool {
    pub fn new(key: PoolKey, service: &Service) -> Self {
        let members = service.backends.iter().copied().map(Member::new).collect();
        Self { key, service: Arc::new(service.clone()), members, holds_table: false, past: Arc::default() }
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
        let can_keep = self.service.keeps_flows() && self.service.translates() == other.service.translates();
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

    /// Takes in, as leaving, a backend that was deleted before this node knew of it.
    pub fn recall(&mut self, backend: Backend, now: Instant) {
        if self.members.iter().all(|it| it.backend.address != backend.address) {
            self.members.push(Member { leaving: Some(now), ..Member::new(backend) });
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
        if service.keeps_flows() && service.translates() == self.service.translates() {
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
            let service = Arc::new(Service { mode, backends, ..Service::new(adopted.name, adopted.vips) });
            Pool {
                key: PoolKey::adopted(adopted.id),
                service,
                members,
                holds_table: true,
                past: Arc::default(),
            }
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

    /// Returns whether that changed any backend.
    pub fn set_fenced(&mut self, backends: &[(ServiceName, BackendAddress)], is_fenced: bool) -> bool {
        // Lifting goes by address alone, since a reload may have renamed the service meanwhile.
        let wanted: FxHashSet<_> =
            backends.iter().map(|(name, address)| (is_fenced.then_some(name), *address)).collect();
        let mut has_changed = false;
        for pool in &mut self.pools {
            let name = is_fenced.then_some(&pool.service.name);
            for member in pool.members.iter_mut().filter(|it| it.is_fenced != is_fenced) {
                if wanted.contains(&(name, member.backend.address)) {
                    (member.is_fenced, has_changed) = (is_fenced, true);
                }
            }
        }
        has_changed
    }

    /// A backend that was drained or leaving in `before` gets flows again only once it passes a new check.
    pub fn recheck_returned(&mut self, before: &Self, now: Instant) {
        let is_out = |member: &Member| member.backend.drain || member.leaving.is_some();
        let before = before.by_key();
        for pool in &mut self.pools {
            let Some(old) = before.get(&pool.key).filter(|old| !Arc::ptr_eq(&old.service, &pool.service))
            else {
                continue;
            };
            let were_out: FxHashSet<_> =
                old.members.iter().filter(|it| is_out(it)).map(|it| it.backend.address).collect();
            for member in
                pool.members.iter_mut().filter(|it| !is_out(it) && were_out.contains(&it.backend.address))
            {
                member.recheck = Some(Recheck { since: now, withholds_flows: true });
            }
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
        let old: Vec<_> = self.pools.iter().map(|it| (&it.service.name, &*it.service.vips)).collect();
        let predecessors = config::predecessors(&old, &config.services).into_iter();
        let predecessors: Vec<_> = predecessors.map(|index| Some(&self.pools[index?])).collect();
        let mut pools: Vec<_> = config.services.iter().zip(predecessors.iter().copied()).map(pool).collect();
        for (pool, before) in pools.iter_mut().zip(predecessors) {
            let is_gained = |vip: &&Vip| before.is_none_or(|before| !before.service.vips.contains(vip));
            let gained: Vec<_> = pool.service.vips.iter().filter(is_gained).copied().collect();
            let others = self.pools.iter().take_while(|_| !gained.is_empty());
            // A narrower VIP that stays loses no port to a wider one.
            let loses = |old: &Vip| {
                let stays = || config.services.iter().any(|it| it.vips.contains(old));
                let mut overlapping = gained.iter().filter(|&&new| Vip::any_overlap(&[*old], &[new]));
                overlapping.any(|new| new.ports.width() <= old.ports.width() || !stays())
            };
            for other in others.filter(|other| other.service.vips.iter().any(loses)) {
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
}

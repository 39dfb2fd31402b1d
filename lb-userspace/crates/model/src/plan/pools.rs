//! The pools as they stand, carried from one config to the next.

use std::sync::Arc;
use std::time::Instant;

use lb_common::backend::MAX_BACKENDS;
use lb_common::service::SERVICE_IDS;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{AdoptedService, Drain, Member, MemberId, Pool, PoolKey, Recheck};
use crate::config::{
    self, Backend, BackendAddress, Config, Mode, PortRange, Prefix, Service, ServiceName, Vip, WhenAllDown,
};
use crate::hop::{Mac, Reach};
use crate::overrides::Overrides;
use crate::problem::Problem;

/// A copy shares each pool until one side changes it. So copies are cheap, and `Arc::ptr_eq` shows that a pool is unchanged.
#[derive(Clone)]
pub struct Pools {
    /// In the config's order.
    all: Vec<Arc<Pool>>,
    next_key: u64,
}

impl Default for Pools {
    fn default() -> Self {
        Self::adopt(Vec::new())
    }
}

impl Pools {
    /// Of what a running data path serves, if there is one.
    pub fn adopt(services: Vec<AdoptedService>) -> Self {
        let pool = |adopted: AdoptedService| {
            let members = adopted.backends.iter().map(|it| {
                let mut member = Member::new(Backend { weight: it.weight, ..Backend::new(it.address) });
                (member.health, member.drain.has_timed_out) = (it.health, it.has_timed_out);
                member.reach = if it.has_path { Reach::Inherited } else { Reach::Resolving };
                member
            });
            let members: Vec<_> = members.collect();
            let backends = members.iter().map(|member| member.backend.clone()).collect();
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
        Self { all: services.into_iter().map(pool).map(Arc::new).collect(), next_key: SERVICE_IDS as u64 }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Pool> + Clone {
        self.all.iter().map(|pool| &**pool)
    }

    /// The pools as `Arc`s. A caller can keep one, and later tell by `Arc::ptr_eq` whether that pool has changed.
    pub fn shared(&self) -> &[Arc<Pool>] {
        &self.all
    }

    /// Use `Arc::make_mut` only on the pools that do change.
    pub fn shared_mut(&mut self) -> &mut [Arc<Pool>] {
        &mut self.all
    }

    /// The pools for which `must_change` holds.
    pub fn change(&mut self, must_change: impl Fn(&Pool) -> bool) -> impl Iterator<Item = &mut Pool> {
        self.all.iter_mut().filter(move |pool| must_change(pool)).map(Arc::make_mut)
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn by_key(&self) -> FxHashMap<PoolKey, &Pool> {
        self.iter().map(|pool| (pool.key, pool)).collect()
    }

    /// The MAC addresses of the backends that share a pool in mode `l2` with this host. Any of them may be a balancer too,
    /// and two that forwarded each other's packets would do so without end.
    pub fn possible_peers(&self) -> Vec<Option<Mac>> {
        let shared = self
            .iter()
            .filter(|it| it.service.mode == Mode::L2 && it.members.iter().any(Member::is_own_host));
        let others = shared.flat_map(|pool| &pool.members).filter(|member| !member.is_own_host());
        let mut seen = FxHashSet::default();
        let others = others.filter(|member| seen.insert(member.backend.address.ip));
        others.map(|member| member.reach.hop().map(|hop| hop.mac)).collect()
    }

    pub fn is_ramping(&self) -> bool {
        self.iter().any(Pool::is_ramping)
    }

    /// Whether both have the same pools, each with the same addresses in the same order.
    pub fn has_backends_of(&self, other: &Self) -> bool {
        let address = |member: &Member| member.backend.address;
        let is_alike = |ours: &Pool, theirs: &Pool| {
            std::ptr::eq(ours, theirs)
                || ours.members.iter().map(address).eq(theirs.members.iter().map(address))
        };
        let others = other.by_key();
        self.len() == other.len()
            && self.iter().all(|ours| others.get(&ours.key).is_some_and(|theirs| is_alike(ours, theirs)))
    }

    /// Lets a leaving backend go without waiting for its flows.
    pub fn evict(&mut self, service: &ServiceName, backend: BackendAddress) {
        let goes = |member: &Member| member.leaving.is_some() && member.backend.address == backend;
        for pool in self.change(|pool| pool.service.name == *service && pool.members.iter().any(goes)) {
            pool.members.retain(|member| !goes(member));
        }
    }

    /// Keeps a backend that only a peer has, for the copies of that peer's flows. Returns whether it is new here.
    pub fn add_leaving(&mut self, service: &ServiceName, backend: BackendAddress, now: Instant) -> bool {
        let has_room = self.iter().map(|pool| pool.members.len()).sum::<usize>() < MAX_BACKENDS;
        let lacks_it = |pool: &Pool| {
            let can_have_it =
                pool.service.keeps_flows() && (pool.service.translates() || backend.port.is_none());
            has_room && pool.service.name == *service && can_have_it && pool.member(backend).is_none()
        };
        self.change(lacks_it).next().map(|pool| pool.add_leaving(Backend::new(backend), now)).is_some()
    }

    pub fn set_drain(&mut self, (key, backend): MemberId, drain: Drain) {
        for pool in self.change(|pool| pool.key == key) {
            pool.members
                .iter_mut()
                .filter(|it| it.backend.address == backend)
                .for_each(|it| it.drain = drain);
        }
    }

    /// Also of the backends that are leaving, which the config lacks.
    pub fn set_deadlines(&mut self, overrides: &Overrides) {
        let all: FxHashMap<_, _> =
            overrides.deadlines().map(|(service, backend, it)| ((service.clone(), backend), it)).collect();
        let wanted = |service: &ServiceName, member: &Member| {
            if all.is_empty() { None } else { all.get(&(service.clone(), member.backend.address)).copied() }
        };
        for pool in
            self.change(|pool| pool.members.iter().any(|it| it.deadline != wanted(&pool.service.name, it)))
        {
            pool.members.iter_mut().for_each(|it| it.deadline = wanted(&pool.service.name, it));
        }
    }

    /// Stops new flows to these backends, or allows them again. Returns whether that changed any.
    pub fn set_fenced(&mut self, backends: &[MemberId], is_fenced: bool) -> bool {
        let wanted: FxHashSet<_> = backends.iter().copied().collect();
        let addresses: FxHashSet<_> = backends.iter().map(|&(_, address)| address).collect();
        let must_change = |key: PoolKey, member: &Member| {
            let address = member.backend.address;
            // A fence is lifted in every pool, since a reload may have copied the member to another one meanwhile.
            let is_meant =
                if is_fenced { wanted.contains(&(key, address)) } else { addresses.contains(&address) };
            is_meant && member.is_fenced != is_fenced
        };
        let mut has_changed = false;
        for pool in self.change(|pool| pool.members.iter().any(|it| must_change(pool.key, it))) {
            for member in pool.members.iter_mut().filter(|it| must_change(pool.key, it)) {
                (member.is_fenced, has_changed) = (is_fenced, true);
            }
        }
        has_changed
    }

    /// Takes the slots from the backends that our own link has cut off, in the pools that have another to take them. In the
    /// rest the table stays, so that a flap of the link moves no flow.
    pub fn bypass_cut_off(&mut self) {
        let has_other = |pool: &Pool| {
            let ignores_failure = pool.service.when_all_down == WhenAllDown::TryAll;
            let mut in_service = pool.members.iter().filter(|it| it.configured_exclusion().is_none());
            in_service.any(|it| it.is_within_reach(&pool.service, ignores_failure))
        };
        for pool in &mut self.all {
            // One whose link is back must not count as barred.
            if pool.members.iter().any(|it| it.is_bypassed && !it.is_cut_off) {
                Arc::make_mut(pool).members.iter_mut().for_each(|it| it.is_bypassed &= it.is_cut_off);
            }
            let bypasses = has_other(pool);
            if pool.members.iter().any(|it| it.is_cut_off && it.is_bypassed != bypasses) {
                Arc::make_mut(pool)
                    .members
                    .iter_mut()
                    .for_each(|it| it.is_bypassed = it.is_cut_off && bypasses);
            }
        }
    }

    /// Demands a check that begins after `since`. A backend that takes flows goes on taking them meanwhile.
    pub fn recheck(&mut self, service: &ServiceName, backend: BackendAddress, since: Instant) {
        for pool in self.change(|pool| pool.service.name == *service) {
            for member in pool.members.iter_mut().filter(|it| it.backend.address == backend) {
                let withholds_flows = member.recheck.is_some_and(|it| it.withholds_flows);
                member.recheck = Some(Recheck { since, withholds_flows });
            }
        }
    }

    /// A backend that was drained or leaving in `before` gets flows again only once it passes a new check.
    pub fn recheck_returned(&mut self, before: &Self, now: Instant) {
        let before = before.by_key();
        let has_changed =
            |pool: &Pool| before.get(&pool.key).is_some_and(|old| !Arc::ptr_eq(&old.service, &pool.service));
        for pool in self.change(has_changed) {
            let were_out: FxHashSet<_> = before[&pool.key]
                .members
                .iter()
                .filter(|it| it.is_draining())
                .map(|it| it.backend.address)
                .collect();
            for member in pool
                .members
                .iter_mut()
                .filter(|it| !it.is_draining() && were_out.contains(&it.backend.address))
            {
                member.recheck = Some(Recheck { since: now, withholds_flows: true });
            }
        }
    }

    /// Whether `old` took any packet that fits `new`, which overlaps it. A longer prefix may have taken them all.
    fn served_part_of(&self, old: &Vip, new: &Vip) -> bool {
        if old.prefix().length() >= new.prefix().length() {
            return true;
        }
        let ports = PortRange {
            first: old.ports.first.max(new.ports.first),
            last: old.ports.last.min(new.ports.last),
        };
        let wide = Some(new.prefix()).filter(|prefix| prefix.is_wide());
        let parts = new.prefix().addresses().map(Prefix::from).chain(wide);
        let parts: Vec<_> = parts.map(|part| Vip::new(part, new.protocol, ports)).collect();
        let stronger =
            self.iter().flat_map(|pool| &pool.service.vips).filter(|it| it.precedence() > old.precedence());
        !Vip::not_covered(&parts, stronger).is_empty()
    }

    /// The pools under another config. A backend that the config lacks stays, as leaving.
    pub fn under(&self, config: &Config, now: Instant) -> Result<Self, Problem> {
        let mut next_key = self.next_key;
        let pool = |(service, before): (&Service, Option<&Arc<Pool>>)| {
            before.map_or_else(
                || {
                    next_key += 1;
                    Arc::new(Pool::new(PoolKey(next_key), service))
                },
                |before| before.carried_to(service, now),
            )
        };
        let old: Vec<_> = self.all.iter().map(|it| (&it.service.name, &*it.service.vips)).collect();
        let predecessors = config::predecessors(&old, &config.services).into_iter();
        let predecessors: Vec<_> = predecessors.map(|index| Some(&self.all[index?])).collect();
        let mut pools: Vec<_> = config.services.iter().zip(predecessors.iter().copied()).map(pool).collect();
        for (pool, before) in pools.iter_mut().zip(predecessors) {
            let is_gained = |vip: &&Vip| before.is_none_or(|before| !before.service.vips.contains(vip));
            let gained: Vec<_> = pool.service.vips.iter().filter(is_gained).copied().collect();
            let others = self.all.iter().take_while(|_| !gained.is_empty());
            // A VIP loses no port to one that it still takes precedence over. An adopted one may be only a piece of it.
            let loses = |old: &Vip| {
                let vips = || config.services.iter().flat_map(|it| &it.vips);
                let is_shielded =
                    |new: &Vip| vips().any(|it| it.covers(old) && it.precedence() > new.precedence());
                gained
                    .iter()
                    .any(|new| new.overlaps(old) && !is_shielded(new) && self.served_part_of(old, new))
            };
            for other in others.filter(|other| other.service.vips.iter().any(loses)) {
                Arc::make_mut(pool).inherit(other, now);
            }
        }
        // A backend that is back in service starts its next drain afresh.
        let carried = |member: &Member| Drain {
            has_timed_out: member.drain.has_timed_out && member.is_draining(),
            has_departed: member.drain.has_departed && member.leaving.is_some(),
        };
        for pool in pools.iter_mut().filter(|pool| pool.members.iter().any(|it| it.drain != carried(it))) {
            Arc::make_mut(pool).members.iter_mut().for_each(|it| it.drain = carried(it));
        }
        if pools.iter().map(|pool| pool.members.len()).sum::<usize>() > MAX_BACKENDS {
            return Err(Problem::new(format!("there would be more than {MAX_BACKENDS} backends in all"))
                .because("backends that were deleted from the config count until their flows end")
                .help("replace the backends in smaller steps"));
        }
        Ok(Self { all: pools, next_key })
    }
}

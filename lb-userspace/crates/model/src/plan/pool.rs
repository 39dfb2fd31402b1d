//! A service with its members.

use std::sync::Arc;
use std::time::Instant;

use lb_common::service::ServiceId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Health, Member, Past, Recheck, Selection};
use crate::config::{Backend, BackendAddress, Service, WhenAllDown};

/// Follows a service through changes of its name or its VIPs, so that its flows stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PoolKey(pub(super) u64);

impl PoolKey {
    pub fn adopted(id: ServiceId) -> Self {
        Self(id.index() as u64)
    }
}

/// Names a backend in a pool.
pub type MemberId = (PoolKey, BackendAddress);

#[derive(Clone)]
pub struct Pool {
    pub key: PoolKey,
    pub service: Arc<Service>,
    /// The service's backends in its order, then those that are leaving.
    pub members: Vec<Member>,
    /// Set at start-up until every member has its first results, so that no table is built from some of them.
    pub holds_table: bool,
    pub past: Arc<Past>,
}

impl Pool {
    pub fn new(key: PoolKey, service: &Service) -> Self {
        let members = service.backends.iter().cloned().map(Member::new).collect();
        Self { key, service: Arc::new(service.clone()), members, holds_table: false, past: Arc::default() }
    }

    /// Whether `when_all_down = "try-all"` is in effect.
    pub fn tries_all(&self) -> bool {
        self.service.when_all_down == WhenAllDown::TryAll && Selection::of(self).tries_all
    }

    pub fn member(&self, address: BackendAddress) -> Option<&Member> {
        self.members.iter().find(|member| member.backend.address == address)
    }

    /// Demands a check of each member that begins after `since`. Those that take flows go on taking them meanwhile.
    pub fn recheck_all(&mut self, since: Instant) {
        for member in &mut self.members {
            member.recheck = Some(Recheck { since, withholds_flows: false });
        }
    }

    pub fn is_ramping(&self) -> bool {
        self.service.slow_start.is_some() && self.members.iter().any(|member| member.ramp_percent().is_some())
    }

    pub fn is_settled(&self) -> bool {
        self.members.iter().all(|member| member.is_settled(&self.service))
    }

    /// This pool gains a VIP of `other`, and with it that VIP's flows. So it copies the health of the backends that both
    /// have, and keeps the rest of the other's backends as leaving.
    pub(super) fn inherit(&mut self, other: &Self, now: Instant) {
        let indexes: FxHashMap<_, _> =
            self.members.iter().enumerate().map(|(index, it)| (it.backend.address, index)).collect();
        let can_keep = self.service.keeps_flows() && self.service.translates() == other.service.translates();
        for known in &other.members {
            match indexes.get(&known.backend.address).map(|&index| &mut self.members[index]) {
                Some(member) if member.health == Health::Pending => {
                    *member = Member { backend: member.backend.clone(), leaving: None, ..known.clone() }
                }
                None if can_keep => self.members.push(Member { leaving: Some(now), ..known.clone() }),
                _ => {}
            }
        }
        self.free_names();
    }

    /// A leaving member loses a name that an earlier member has, so that a command picks only one.
    fn free_names(&mut self) {
        let mut taken = FxHashSet::default();
        for member in &mut self.members {
            member.backend.name.take_if(|name| !taken.insert(name.clone()) && member.leaving.is_some());
        }
    }

    /// Adds a backend that was deleted before this node joined its fleet, and may still have connections.
    pub fn add_leaving(&mut self, backend: Backend, now: Instant) {
        if self.members.iter().all(|it| it.backend.address != backend.address) {
            self.members.push(Member { leaving: Some(now), ..Member::new(backend) });
        }
    }

    /// This pool under new settings. If those are the same, it is the very same pool.
    pub(super) fn carried_to(self: &Arc<Self>, service: &Service, now: Instant) -> Arc<Self> {
        if *self.service == *service {
            return Arc::clone(self);
        }
        let mut before: FxHashMap<_, _> = self.members.iter().map(|it| (it.backend.address, it)).collect();
        let mut pool = Self { holds_table: self.holds_table, ..Self::new(self.key, service) };
        for member in &mut pool.members {
            if let Some(known) = before.remove(&member.backend.address) {
                *member = Member { backend: member.backend.clone(), leaving: None, ..known.clone() };
            }
        }
        if service.keeps_flows() && service.translates() == self.service.translates() {
            let deleted = self.members.iter().filter(|it| before.contains_key(&it.backend.address));
            pool.members.extend(deleted.map(|it| Member { leaving: it.leaving.or(Some(now)), ..it.clone() }));
        }
        pool.free_names();
        Arc::new(pool)
    }
}

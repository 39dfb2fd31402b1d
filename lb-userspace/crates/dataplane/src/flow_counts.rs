//! Counts the flows in the flow table.

use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::bucket::WAYS;
use lb_common::clock::Time;
use lb_common::entry::Entry;
use lb_common::eviction::EvictionRank;
use lb_common::rules::{is_idle, is_live};
use lb_common::service::Service;
use lb_common::tracking::Found;
use lb_model::edit::FlowCount;

use super::Maps;

pub struct FlowCounts {
    backends: Vec<FlowCount>,
    /// Entries that are neither empty nor finished.
    pub used: u64,
    pub entries: u64,
    /// Records of flows, and of ports that are still held.
    pub nat_used: u64,
}

impl FlowCounts {
    pub fn of(&self, backend: BackendId) -> FlowCount {
        self.backends[backend.index()]
    }
}

impl Maps {
    /// The settings of a backend's service, or none if it is in no service.
    pub(super) fn service_of(&self, backend: BackendId) -> Option<Service> {
        let service = self.backends.get(backend.index()).service()?.index();
        (service < self.services.len()).then(|| self.services.get(service))
    }

    pub fn count_flows(&self, now: Time) -> FlowCounts {
        self.replay_queues(now);
        let services: Vec<_> =
            BackendId::all().map(|id| self.service_of(id).filter(|it| it.tracked())).collect();
        let entries = u64::from(self.flows.size().0) * WAYS as u64;
        let mut counts =
            FlowCounts { backends: vec![FlowCount::default(); MAX_BACKENDS], used: 0, nat_used: 0, entries };
        let mut count = |entry: Entry, translates| {
            if let Some(service) =
                services[entry.backend().index()].filter(|it| it.translates() == translates)
            {
                let count = &mut counts.backends[entry.backend().index()];
                count.live += u32::from(is_live(entry, service, now));
                count.idle += u32::from(is_idle(entry, now));
            }
        };
        for Found { entry, .. } in self.flows.entries() {
            counts.used += u64::from(EvictionRank::of(entry, now) < EvictionRank::FINISHED);
            count(entry, false);
        }
        for (_, state) in self.nat().iter().flat_map(|nat| nat.in_use()) {
            counts.nat_used += u64::from(!state.is_free(now));
            count(state.0, true);
        }
        counts
    }
}

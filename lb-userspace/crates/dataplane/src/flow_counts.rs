//! Counts the flows in the flow table.

use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::bucket::WAYS;
use lb_common::clock::Time;
use lb_common::entry::{Entry, State};
use lb_common::eviction::EvictionRank;
use lb_common::flow::Protocol;
use lb_common::nat::RecordState;
use lb_common::rules::{is_idle, is_live};
use lb_common::service::Service;
use lb_common::tracking::Found;
use lb_model::edit::FlowCount;

use super::labels::BackendLabel;
use super::persistence::Clients;
use super::{Maps, crowding};

pub struct FlowCounts {
    backends: Vec<FlowCount>,
    /// Entries that are neither empty nor finished.
    pub used: u64,
    pub entries: u64,
    /// Those of the used entries that a SYN may take first.
    half_open: u64,
    /// Records of flows, and of ports that are still held.
    pub nat_used: u64,
    /// Those that persistence remembers.
    pub clients: u64,
}

impl FlowCounts {
    pub fn of(&self, backend: BackendId) -> FlowCount {
        self.backends[backend.index()]
    }

    /// Whether a sweep will make room as flows go idle.
    pub fn is_crowded(&self) -> bool {
        crowding::is_crowded(self.used - self.half_open, self.entries)
    }
}

impl Maps {
    /// The settings of a backend's service, or none if it is in no service.
    pub(super) fn service_of(&self, backend: BackendId) -> Option<Service> {
        let service = self.backends.get(backend.index()).service()?.index();
        (service < self.services.len()).then(|| self.services.get(service))
    }

    /// Whether it is no backend, but the stand-in that resets a service's killed flows.
    pub(super) fn holds_killed_flows(&self, backend: BackendId) -> bool {
        self.backends.get(backend.index()).ends_flows()
            && self.backend_labels.get(backend.index()) == BackendLabel::of_killed_flows()
    }

    pub fn count_flows(&self, now: Time) -> FlowCounts {
        self.replay_queues(now);
        let services: Vec<_> =
            BackendId::all().map(|id| self.service_of(id).filter(|it| it.tracked())).collect();
        let entries = u64::from(self.flows.size().0) * WAYS as u64;
        let mut counts = FlowCounts {
            backends: vec![FlowCount::default(); MAX_BACKENDS],
            used: 0,
            half_open: 0,
            nat_used: 0,
            clients: 0,
            entries,
        };
        let mut count = |entry: Entry, record: Option<RecordState>| {
            if let Some(service) =
                services[entry.backend().index()].filter(|it| it.translates() == record.is_some())
            {
                let count = &mut counts.backends[entry.backend().index()];
                // NAT sees both ends close. Elsewhere the server may still be answering.
                let (is_live, is_half_closed) = match record {
                    Some(record) => {
                        let close_timeout = self.backends.get(entry.backend().index()).close_timeout();
                        (record.is_live(service, close_timeout, now), record.has_one_fin())
                    }
                    None => (is_live(entry, service, now), entry.is_closed()),
                };
                count.live += u32::from(is_live);
                // Or a trickle of made-up SYNs would fill `max_flows`.
                let is_connecting = entry.protocol() == Protocol::Tcp && entry.state() == State::HalfOpen;
                count.open += u32::from(is_live && !entry.is_closed() && !is_connecting);
                if let Some(record) = record.filter(|_| entry.protocol() == Protocol::Tcp) {
                    count.answered += u32::from(record.has_replied());
                    count.unanswered += u32::from(record.is_unanswered(now));
                }
                let is_udp = is_live && entry.protocol() == Protocol::Udp;
                count.udp += u32::from(is_udp);
                count.udp_answered += u32::from(is_udp && record.is_some_and(RecordState::has_replied));
                count.closed += u32::from(!is_live && is_half_closed);
                count.idle += u32::from(!is_live && is_idle(entry, now));
            }
        };
        for Found { entry, .. } in self.flows.entries() {
            let rank = EvictionRank::of(entry, now);
            counts.used += u64::from(rank < EvictionRank::FINISHED);
            counts.half_open += u64::from((EvictionRank::HALF_OPEN..EvictionRank::FINISHED).contains(&rank));
            count(entry, None);
        }
        for (_, state) in self.nat().iter().flat_map(|nat| nat.in_use()) {
            counts.nat_used += u64::from(!state.is_free(now));
            count(state.0, Some(state));
        }
        for backend in self.clients(now).iter().flat_map(Clients::backends) {
            counts.backends[backend.index()].clients += 1;
            counts.clients += 1;
        }
        let is_full = counts.used > entries * 3 / 4;
        self.note_count(&counts, is_full && counts.half_open > entries - counts.used, is_full);
        for id in BackendId::all().filter(|id| services[id.index()].is_some_and(|it| !it.translates())) {
            if !self.backends.get(id.index()).ends_flows() {
                counts.backends[id.index()].untracked = self.drains.untracked(id);
            }
        }
        counts
    }
}

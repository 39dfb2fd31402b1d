//! Counts each backend's recent TCP flows, and those that never got past their SYN.

use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::clock::{Seconds, Time};
use lb_common::entry::{Entry, State};
use lb_common::flow::Protocol;
use lb_common::rules::last_activity;
use lb_model::handshakes::History;

use super::Maps;

impl Maps {
    /// By backend id, with `new_flows` left at 0. `starts` are the times at which the periods began, the newest first.
    pub fn count_handshakes(&self, now: Time, starts: &[Time]) -> Vec<History> {
        self.replay_queues(now);
        // An entry may be dated a second ahead, and more seconds may begin during the scan.
        let age = |time: Time| now.after(Seconds(5)).since(time);
        let services: Vec<_> = BackendId::all().map(|id| self.service_of(id)).collect();
        let mut histories = vec![History::default(); MAX_BACKENDS];
        let (flows, nat) = (self.flows.entries().map(|found| found.entry), self.nat());
        let records = nat.iter().flat_map(|nat| nat.in_use()).map(|(_, state)| state.0);
        for entry in flows.chain(records).filter(|entry: &Entry| entry.protocol() == Protocol::Tcp) {
            let Some(service) = services[entry.backend().index()] else { continue };
            let last = last_activity(entry, service.idle_timeout(Protocol::Tcp));
            let index = starts.iter().position(|&start| age(last) <= age(start));
            if let Some(period) = index.and_then(|index| histories[entry.backend().index()].get_mut(index)) {
                period.active += 1;
                period.half_open += u32::from(entry.state() == State::HalfOpen);
            }
        }
        histories
    }
}

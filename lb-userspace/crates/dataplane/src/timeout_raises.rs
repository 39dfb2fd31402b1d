//! An entry has a deadline, and no time of its last packet. So once `idle_timeout` is raised, the flows that have sent
//! nothing since would seem to have been silent for longer by that much, and `lb flows kill --idle` would end them.

use std::time::Instant;

use lb_common::clock::Seconds;
use lb_common::flow::Protocol;
use lb_common::service::{Service, ServiceId};
use rustc_hash::FxHashMap;

/// When each timeout was last raised, and the sum of its raises.
#[derive(Clone, Default)]
pub(super) struct TimeoutRaises(FxHashMap<(ServiceId, u8), (Instant, u32)>);

impl TimeoutRaises {
    pub(super) fn note(&mut self, id: ServiceId, before: Service, next: Service) {
        for protocol in [Protocol::Tcp, Protocol::Udp] {
            let key = (id, protocol as u8);
            let raise = next.idle_timeout(protocol).0.saturating_sub(before.idle_timeout(protocol).0);
            if !before.tracked() {
                self.0.remove(&key);
            } else if raise > 0 {
                let earlier = self.0.get(&key).map_or(0, |&(_, sum)| sum);
                self.0.insert(key, (Instant::now(), earlier.saturating_add(raise)));
            }
        }
    }

    /// The least that a flow's silence can be, given what its deadline says under the present timeout.
    pub(super) fn correct(&self, id: ServiceId, protocol: Protocol, seeming: Seconds) -> Seconds {
        let Some(&(at, sum)) = self.0.get(&(id, protocol as u8)) else { return seeming };
        let since_raise = at.elapsed().as_secs() as u32;
        Seconds(seeming.0.saturating_sub(sum).max(since_raise.min(seeming.0)))
    }
}

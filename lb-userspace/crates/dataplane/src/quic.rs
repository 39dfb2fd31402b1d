//! The learned QUIC connection ids, from userspace.

use std::mem::offset_of;

use lb_common::clock::Time;
use lb_common::cpu::Cpu;
use lb_common::entry::Entry;
use lb_common::quic::Count;
use lb_common::service::Service;
use lb_model::api::QuicStatus;

use super::Maps;
use super::cpus::sum;

impl Maps {
    fn leads_to_backend(&self, id: Entry, now: Time) -> bool {
        self.service_of(id.backend()).is_some_and(Service::by_quic_id) && !id.is_overdue(now)
    }

    /// Clears the ids that are overdue, or whose backend's id may go to another.
    pub(super) fn tidy_quic_ids(&self, now: Time) {
        let Some(picks) = self.picks().filter(|picks| picks.has_learned_ids()) else { return };
        for (index, id) in picks.quic_ids.used().filter(|&(_, id)| !self.leads_to_backend(id, now)) {
            picks.quic_ids.replace(index, id, Entry::EMPTY);
        }
    }

    pub fn quic_status(&self, now: Time) -> QuicStatus {
        let counts: [u64; 7] = sum(self.cpus.each().map(|cpu| cpu.get(offset_of!(Cpu, quic))));
        let [routed, unknown, unlearned] =
            [Count::Routed, Count::Unknown, Count::Unlearned].map(|it| counts[it as usize]);
        let learned_ids = self.picks().filter(|picks| picks.has_learned_ids()).map_or(0, |picks| {
            picks.quic_ids.used().filter(|&(_, id)| self.leads_to_backend(id, now)).count() as u64
        });
        QuicStatus { learned_ids, routed, unknown, unlearned }
    }
}

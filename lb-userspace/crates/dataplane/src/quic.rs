//! The learned QUIC connection ids, from userspace.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering};

use lb_common::clock::Time;
use lb_common::cpu::Cpu;
use lb_common::entry::Entry;
use lb_common::quic::Count;
use lb_common::service::Service;
use lb_model::api::QuicStatus;

use super::Maps;
use super::cpus::sum;

impl Maps {
    /// Calls `each` with every entry that is not empty, and whether its id still leads to its backend.
    fn visit_quic_ids(&self, now: Time, mut each: impl FnMut(&AtomicU64, Entry, bool)) {
        let Some(picks) = self.picks().filter(|picks| picks.has_learned_ids()) else { return };
        for word in picks.quic_ids.all_words() {
            let entry = Entry(word.load(Ordering::Acquire));
            if entry != Entry::EMPTY {
                let is_quic = self.service_of(entry.backend()).is_some_and(Service::by_quic_id);
                each(word, entry, is_quic && !entry.is_overdue(now));
            }
        }
    }

    /// Clears the ids that are overdue, or whose backend's id may go to another.
    pub(super) fn tidy_quic_ids(&self, now: Time) {
        self.visit_quic_ids(now, |word, entry, is_valid| {
            if !is_valid {
                word.compare_exchange(entry.0, Entry::EMPTY.0, Ordering::SeqCst, Ordering::Relaxed).ok();
            }
        });
    }

    pub fn quic_status(&self, now: Time) -> QuicStatus {
        let counts: [u64; 8] = sum(self.cpus.each().map(|cpu| cpu.get(offset_of!(Cpu, quic))));
        let [routed, unknown, unlearned] =
            [Count::Routed, Count::Unknown, Count::Unlearned].map(|it| counts[it as usize]);
        let mut learned_ids = 0;
        self.visit_quic_ids(now, |_, _, is_valid| learned_ids += u64::from(is_valid));
        QuicStatus { learned_ids, routed, unknown, unlearned }
    }
}

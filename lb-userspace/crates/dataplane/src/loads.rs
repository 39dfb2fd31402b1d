//! The counts behind `max_load`, `least-flows` and `max_flows`.

use std::sync::atomic::{AtomicU64, Ordering};

use lb_common::backend::BackendId;
use lb_common::clock::Time;
use lb_common::load::{self, LOADS};
use lb_common::service::Service;

use super::{FlowCounts, Maps};

impl Maps {
    fn load_word(&self, index: usize) -> &AtomicU64 {
        &self.loads.words(index)[0]
    }

    pub(super) fn set_quota(&self, backend: BackendId, quota: u64) {
        super::mapped::store(&self.loads.words(load::of_backend(backend))[1..], &quota.to_ne_bytes());
    }

    /// Counts the flows, and corrects the loads to match. Flows that start meanwhile stay counted.
    pub fn recount(&self, now: Time) -> FlowCounts {
        let before: Vec<_> = (0..LOADS).map(|index| self.load_word(index).load(Ordering::Relaxed)).collect();
        let (counts, mut live) = (self.count_flows(now), vec![0; LOADS]);
        // A backend that takes no flows has no part in the mean.
        for id in BackendId::all().filter(|&id| self.loads.get(load::of_backend(id)).quota > 0) {
            if let Some(service) = self.backends.get(id.index()).service() {
                live[load::of_backend(id)] = counts.of(id).live.into();
                live[load::of_service(service)] += u64::from(counts.of(id).live);
            }
        }
        for id in BackendId::all().filter(|&id| self.service_of(id).is_some_and(Service::picks)) {
            live[load::of_backend(id)] = counts.of(id).open.into();
        }
        for index in (0..LOADS).filter(|&index| live[index] != before[index]) {
            self.load_word(index).fetch_add(live[index].wrapping_sub(before[index]), Ordering::Relaxed);
        }
        counts
    }
}

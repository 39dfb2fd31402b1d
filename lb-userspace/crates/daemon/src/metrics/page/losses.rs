//! Notices the counters that mean lost traffic growing, from one overview to the next.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use lb_common::counters::DropReason;
use lb_model::api::Status;

/// Drops that neither a client nor a rule of the operator's has caused.
const FAULTS: [DropReason; 6] = [
    DropReason::NoNextHop,
    DropReason::TunnelTooSmall,
    DropReason::SlowPathFull,
    DropReason::NoHeadroom,
    DropReason::MapFault,
    DropReason::NatFull,
];
/// How long a loss counts as present.
const RECENT: Duration = Duration::from_secs(15);

struct Counter {
    value: u64,
    read: Instant,
    grown: Option<Instant>,
}

/// By what the page says of each.
#[derive(Default)]
pub struct Losses(BTreeMap<String, Counter>);

impl Losses {
    /// Returns a sentence for each recent loss.
    pub fn follow(&mut self, status: &Status) -> Vec<String> {
        let drops = FAULTS.map(|reason| {
            let count = status.drops.get(reason.name()).copied().unwrap_or(0);
            (format!("Packets are being dropped as {}", reason.name()), count)
        });
        let unsent = status.interfaces.iter().map(|it| {
            (format!("The driver of {} is losing forwarded frames", it.name), it.send_failures.total())
        });
        let (before, now) = (std::mem::take(&mut self.0), Instant::now());
        for (text, value) in drops.into_iter().chain(unsent) {
            // An older reading cannot tell when the counter grew.
            let last = before.get(&text).filter(|last| now - last.read < RECENT);
            let grown = last.and_then(|last| if value > last.value { Some(now) } else { last.grown });
            self.0.insert(text, Counter { value, read: now, grown });
        }
        let recent = self.0.iter().filter(|(_, it)| it.grown.is_some_and(|at| now - at < RECENT));
        recent.map(|(text, _)| text.clone()).collect()
    }
}

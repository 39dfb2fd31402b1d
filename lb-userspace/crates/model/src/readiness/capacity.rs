//! Whether NAT has room for new flows.

use std::time::{Duration, Instant};

/// The least time between two samples.
const PERIOD: Duration = Duration::from_millis(900);
/// How long NAT counts as full after it last was, so that readiness does not flap with each flow that ends.
const HOLD: Duration = Duration::from_secs(10);

/// Running totals, for all services in mode `fullnat` together.
#[derive(Clone, Copy, Debug)]
pub struct NatLoad {
    pub opened: u64,
    pub refused: u64,
}

#[derive(Default)]
pub struct NatCapacity {
    last: Option<(Instant, NatLoad)>,
    full_until: Option<Instant>,
}

impl NatCapacity {
    /// Whether NAT has lately refused more new flows than it has opened.
    pub fn is_full(&self) -> bool {
        self.full_until.is_some()
    }

    /// Returns whether `is_full` has changed.
    pub fn sample_if_due(&mut self, now: Instant, read: impl FnOnce() -> NatLoad) -> bool {
        if self.last.is_some_and(|(at, _)| now < at + PERIOD) {
            return false;
        }
        let (was_full, load) = (self.is_full(), read());
        self.full_until.take_if(|until| *until <= now);
        if let Some((_, before)) = self.last.replace((now, load))
            && load.refused.saturating_sub(before.refused) > load.opened.saturating_sub(before.opened)
        {
            self.full_until = Some(now + HOLD);
        }
        self.is_full() != was_full
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nat_is_full_from_when_it_refuses_most_flows_until_it_has_not_for_a_while() {
        let (mut capacity, start) = (NatCapacity::default(), Instant::now());
        let samples = [(0, 5, 900), (1, 105, 950), (2, 106, 990), (11, 200, 990), (12, 300, 990)];
        let full = samples.map(|(second, opened, refused)| {
            capacity.sample_if_due(start + Duration::from_secs(second), || NatLoad { opened, refused });
            capacity.is_full()
        });
        assert_eq!(full, [false, false, true, true, false]);
    }
}

//! How the drain of a drained or deleted backend goes on, each time that its flows have been counted.

use std::time::{Duration, Instant};

use super::Member;
use crate::config::Service;
use crate::edit::FlowCount;
use crate::time::Now;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drain {
    /// The service's `drain_timeout` or the drain's own deadline has passed, so the flows are ended.
    pub has_timed_out: bool,
    /// The backend is deleted and has no live flows, so reports and commands take it for gone. It stays in the maps for
    /// flows that their clients have closed, since the server may still be answering.
    pub has_departed: bool,
}

/// What a count has found of a backend that has no slots.
#[derive(Clone, Copy)]
pub struct DrainCount {
    pub flows: FlowCount,
    pub began: Instant,
    pub draining_for: Duration,
    pub now: Now,
}

impl Member {
    /// Whether it is drained or deleted.
    pub fn is_draining(&self) -> bool {
        self.backend.drain || self.leaving.is_some()
    }

    /// The time until its flows are ended, if they ever are.
    pub fn time_left(&self, service: &Service, draining_for: Duration, now: Now) -> Option<Duration> {
        let by_timeout = service.drain_timeout.map(|limit| limit.saturating_sub(draining_for));
        by_timeout.into_iter().chain(self.deadline.map(|it| it.left(now))).min()
    }

    /// None once nothing needs the backend any more.
    pub fn drain_after(&self, service: &Service, count: DrainCount) -> Option<Drain> {
        let has_timed_out = self.time_left(service, count.draining_for, count.now) == Some(Duration::ZERO);
        let has_lingered =
            self.leaving.is_some_and(|since| has_timed_out || since + service.linger() < count.began);
        let has_departed = has_lingered && count.flows.is_drained();
        if has_departed && count.flows.closed == 0 {
            None
        } else {
            Some(Drain { has_timed_out, has_departed })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Backend;
    use crate::edit::Untracked;

    const HOUR: Duration = Duration::from_hours(1);

    fn after(is_deleted: bool, flows: FlowCount, draining_for: Duration) -> Option<(bool, bool)> {
        let service =
            Service { drain_timeout: Some(HOUR), ..Service::new("web".parse().unwrap(), Vec::new()) };
        let (mut member, since) = (Member::new(Backend::new("10.0.1.1".parse().unwrap())), Instant::now());
        (member.backend.drain, member.leaving) = (true, is_deleted.then_some(since));
        let now = Now { instant: since, wall: std::time::UNIX_EPOCH };
        let drain = member
            .drain_after(&service, DrainCount { flows, began: since + draining_for, draining_for, now })?;
        Some((drain.has_timed_out, drain.has_departed))
    }

    #[test]
    fn a_deleted_backend_goes_only_when_no_flow_can_need_it() {
        let none = FlowCount::default();
        for (flows, expected) in [
            (none, None),
            (FlowCount { idle: 1, untracked: Untracked::Idle, ..none }, None),
            (FlowCount { closed: 1, ..none }, Some((false, true))),
            (FlowCount { live: 1, closed: 1, ..none }, Some((false, false))),
            (FlowCount { untracked: Untracked::Live, ..none }, Some((false, false))),
        ] {
            assert_eq!(after(true, flows, HOUR / 2), expected, "{flows:?}");
        }
    }

    #[test]
    fn a_drained_backend_times_out_and_stays() {
        assert_eq!(after(false, FlowCount::default(), HOUR / 2), Some((false, false)));
        assert_eq!(after(false, FlowCount::default(), HOUR), Some((true, false)));
    }
}

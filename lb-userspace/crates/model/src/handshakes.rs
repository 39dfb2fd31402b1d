//! Finds the backends whose TCP handshakes start and do not finish, while their peers' do.
//!
//! A health check comes from the balancer, so it passes though a backend's answers cannot reach the clients. The flow table
//! shows that: a client that gets no answer sends nothing but SYNs. A flood of SYNs looks the same on every backend, so
//! each is compared with the rest of its pool.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub const PERIOD: Duration = Duration::from_secs(10);
/// How far back a quiet backend's handshakes are counted.
pub const PERIODS: usize = 6;
/// Fewer handshakes than this prove nothing.
pub const ENOUGH: u64 = 10;

/// What became of one backend's flows in one period.
#[derive(Clone, Copy, Debug, Default)]
pub struct Period {
    /// Of both protocols.
    pub new_flows: u64,
    /// The TCP flows that were last heard from then, whenever they began.
    pub active: u32,
    /// Those of them that have sent only SYNs.
    pub half_open: u32,
}

/// The newest comes first.
pub type History = [Period; PERIODS];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handshakes {
    pub started: u64,
    pub unfinished: u64,
}

impl Handshakes {
    fn of(periods: &[Period]) -> Self {
        let sum = |count: fn(&Period) -> u64| periods.iter().map(count).sum::<u64>();
        // The first includes UDP and the second older flows, so the lesser is the closer.
        let started = sum(|it| it.new_flows).min(sum(|it| it.active.into()));
        Self { started, unfinished: sum(|it| it.half_open.into()).min(started) }
    }

    fn mostly_fail(self) -> bool {
        self.unfinished >= ENOUGH && 2 * self.unfinished >= self.started
    }

    fn mostly_finish(self) -> bool {
        self.started >= ENOUGH && 5 * self.unfinished <= self.started
    }

    /// For each backend of a pool: its recent handshakes, if they fail while the others' finish.
    pub fn failing(pool: &[History]) -> Vec<Option<Self>> {
        // As few periods as have enough to go by, so that a busy backend is judged by its latest.
        let suspicion = |history: &History| {
            let mut spans = (1..=PERIODS).map(|periods| (periods, Self::of(&history[..periods])));
            spans.find(|(_, it)| it.started >= ENOUGH).filter(|(_, it)| it.mostly_fail())
        };
        let suspects: Vec<_> = pool.iter().map(suspicion).collect();
        let mut peers = [Self::default(); PERIODS];
        for (history, _) in pool.iter().zip(&suspects).filter(|(_, suspect)| suspect.is_none()) {
            for (index, total) in peers.iter_mut().enumerate() {
                let own = Self::of(&history[..=index]);
                total.started += own.started;
                total.unfinished += own.unfinished;
            }
        }
        // The peers are judged over the same time, or over more if they had too few in it.
        let do_peers_finish = |periods: usize| {
            peers[periods - 1..].iter().find(|it| it.started >= ENOUGH).is_some_and(|it| it.mostly_finish())
        };
        let confirmed =
            |suspect: Option<(usize, Self)>| suspect.filter(|&(periods, _)| do_peers_finish(periods));
        suspects.into_iter().map(|suspect| Some(confirmed(suspect)?.1)).collect()
    }
}

impl fmt::Display for Handshakes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} of its last {} handshakes did not finish, while the other backends' did",
            self.unfinished, self.started
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each backend's periods, the newest first: new flows, active TCP flows, and half-open ones.
    fn failing(pool: &[&[(u64, u32, u32)]]) -> Vec<usize> {
        let history = |periods: &&[(u64, u32, u32)]| {
            std::array::from_fn(|index| {
                let (new_flows, active, half_open) = periods.get(index).copied().unwrap_or_default();
                Period { new_flows, active, half_open }
            })
        };
        let verdicts = Handshakes::failing(&pool.iter().map(history).collect::<Vec<_>>());
        (0..pool.len()).filter(|&it| verdicts[it].is_some()).collect()
    }

    const SOUND: (u64, u32, u32) = (100, 100, 2);
    const DEAF: (u64, u32, u32) = (100, 100, 100);

    #[test]
    fn backends_stand_out_only_beside_a_peer_that_finishes() {
        assert_eq!(failing(&[&[DEAF, SOUND], &[SOUND], &[DEAF]]), [0, 2]);
        for flood_or_alone in [&[&[DEAF][..], &[DEAF]][..], &[&[DEAF], &[(100, 100, 40)]], &[&[DEAF], &[]]] {
            assert_eq!(failing(flood_or_alone), [0; 0]);
        }
    }

    #[test]
    fn old_connections_and_udp_do_not_hide_it() {
        assert_eq!(failing(&[&[(20, 5000, 20)], &[(5000, 20, 20)], &[SOUND]]), [0, 1]);
    }

    #[test]
    fn a_quiet_backend_is_judged_over_a_longer_time_and_its_peers_over_the_same() {
        assert_eq!(failing(&[&[(2, 2, 2); 6], &[(2, 2, 0); 6]]), [0]);
        assert_eq!(failing(&[&[(1, 1, 1); 6], &[SOUND]]), [0; 0]);
        assert_eq!(failing(&[&[(1, 1, 0), (50, 50, 50)], &[SOUND, (5000, 5000, 4900)]]), [0; 0]);
    }

    #[test]
    fn the_warning_ends_with_the_first_good_period() {
        assert_eq!(failing(&[&[SOUND, DEAF, DEAF], &[SOUND; 3]]), [0; 0]);
    }
}

//! The limits on what one CPU does in a second.

use bytemuck::{Pod, Zeroable};

use crate::clock::{Moment, Time};

/// SYNs a second above which they skip the flow table.
pub const SYN_LIMIT: u32 = 100_000;
/// "Too big" replies a second.
pub const REPLY_LIMIT: u32 = 10_000;
/// Packets a second that the daemon is asked to split.
pub const SPLIT_LIMIT: u32 = 5_000;

/// Counts events in the present second.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct RateLimit {
    second: u32,
    spent: u32,
}

impl RateLimit {
    #[inline(always)]
    pub fn is_spent(&self, limit: u32) -> bool {
        self.spent >= limit
    }

    /// Whether one more event is within `limit` for this second.
    #[inline(always)]
    pub fn spend(&mut self, now: Time, limit: u32) -> bool {
        let second = now.bits() as u32;
        if self.second != second {
            *self = Self { second, spent: 0 };
        }
        let allowed = self.spent < limit;
        if allowed {
            self.spent += 1;
        }
        allowed
    }
}

/// Spreads events evenly. A flood's SYNs cost ten times as much in the flow table as past it, and a second's worth
/// at once would stall the queue for long enough to drop other flows' packets.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Pacer {
    /// When the events so far would have ended, had they come evenly.
    due: u64,
}

impl Pacer {
    /// 16 ms, which is longer than any jiffy.
    const BURST: u64 = 1 << 26;

    #[inline(always)]
    pub fn is_spent(self, now: Moment) -> bool {
        self.due >= now.0 + Self::BURST
    }

    #[inline(always)]
    pub fn admits(&mut self, now: Moment, per_second: u32) -> bool {
        let is_admitted = !self.is_spent(now);
        if is_admitted {
            self.due = self.due.max(now.0) + (1 << 32) / u64::from(per_second);
        }
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pacer_admits_its_rate_and_only_short_bursts() {
        let mut pacer = Pacer::zeroed();
        let mut flood = |millisecond: u64| {
            (0..5000).filter(|_| pacer.admits(Moment((millisecond << 32) / 1000), 100_000)).count()
        };
        assert!((1500..1600).contains(&flood(60_000)));
        assert!((99_900..100_100).contains(&(1..=250).map(|jiffy| flood(60_000 + 4 * jiffy)).sum::<usize>()));
    }
}

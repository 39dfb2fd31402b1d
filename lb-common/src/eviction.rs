//! Whose entry a new flow may take.

use crate::clock::{Seconds, Time};
use crate::entry::{Entry, LINGER};
use crate::rules::FlowEvent;

/// How long past its deadline a half-open entry is still preferred to a finished one. Servers give up on a
/// handshake after about a minute.
const HANDSHAKE_TIMEOUT: Seconds = Seconds(60);

/// How readily a new flow takes an entry: the greatest goes first. Within a class, the oldest entry ranks highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EvictionRank(pub u32);

impl EvictionRank {
    const CLASS: u32 = 22;
    /// Below `IDLE` lie the live flows, which are never evicted. An idle entry is taken only when nothing else is
    /// left, so a flood of SYNs takes at most one in a bucket, and then goes on taking its own.
    pub const IDLE: Self = Self(1 << Self::CLASS);
    pub const HALF_OPEN: Self = Self(2 << Self::CLASS);
    pub const FINISHED: Self = Self(3 << Self::CLASS);
    /// Finished for a minute. Until then the server's half may well be open, so another bucket is tried first.
    pub const STALE: Self = Self(Self::FINISHED.0 + LINGER.0 + 60);
    pub const EMPTY: Self = Self(4 << Self::CLASS);

    /// The class of each kind of entry, in four bits. The index is the state, plus 4 for UDP, plus 8 if it is expired.
    const CLASSES: u64 = 0x3333_3133_0020_0020;

    #[inline(always)]
    pub fn of(entry: Entry, now: Time) -> Self {
        if entry == Entry::EMPTY { Self::EMPTY } else { Self::of_used(entry, now) }
    }

    /// For a bucket that has no empty entry. It has no branch: the verifier would follow each combination of them over
    /// a bucket's eight entries.
    #[inline(always)]
    pub fn of_used(entry: Entry, now: Time) -> Self {
        let age = now.after(Seconds(LINGER.0 + 1)).since(entry.deadline());
        // The carry out of the clock's bits. LLVM would turn a subtraction's sign back into a branch.
        let exceeds = |value: Seconds, limit: u32| {
            (u64::from(value.0) + (1 << Time::BITS) - 1 - u64::from(limit)) >> Time::BITS
        };
        let state = entry.state_bits();
        let by_state = exceeds(age, LINGER.0 + HANDSHAKE_TIMEOUT.0) * 0b0010
            + exceeds(entry.deadline().since(now), Entry::MAX_AHEAD.0) * 0b1101;
        let is_expired = by_state >> state & 1;
        let kind = state | entry.0 >> 63 << 2 | is_expired << 3;
        Self(((Self::CLASSES >> (4 * kind) & 7) as u32) << Self::CLASS | age.0)
    }

    #[inline(always)]
    pub fn is_live(self) -> bool {
        self < Self::IDLE
    }

    /// The least rank of an entry that a packet may take.
    #[inline(always)]
    pub fn needed_by(event: FlowEvent) -> Self {
        if event.closes() { Self::HALF_OPEN } else { Self::IDLE }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::BackendId;
    use crate::entry::{State, Tag};
    use crate::flow::Protocol::{self, Tcp, Udp};

    fn class(protocol: Protocol, state: State, overdue: i32) -> EvictionRank {
        let now = Time::from_low_bits(5);
        let deadline = now.before(Seconds(overdue as u32));
        let entry = Entry::new(Tag::new(7, protocol), BackendId::from_low_bits(1), state, deadline);
        EvictionRank(EvictionRank::of(entry, now).0 >> EvictionRank::CLASS << EvictionRank::CLASS)
    }

    #[test]
    fn each_kind_of_entry_has_its_class() {
        for protocol in [Tcp, Udp] {
            assert_eq!(class(protocol, State::HalfOpen, -10), EvictionRank::HALF_OPEN);
            assert_eq!(class(protocol, State::HalfOpen, 59), EvictionRank::HALF_OPEN);
            assert_eq!(class(protocol, State::HalfOpen, 60), EvictionRank::FINISHED);
            assert!(class(protocol, State::Established, -900).is_live());
            assert!(class(protocol, State::Established, 0).is_live());
        }
        assert_eq!(class(Tcp, State::Established, 1), EvictionRank::IDLE);
        assert_eq!(class(Udp, State::Established, 1), EvictionRank::FINISHED);
        for closed in [State::Closing, State::RESET] {
            assert!(class(Tcp, closed, -900).is_live() && class(Tcp, closed, 0).is_live());
            assert_eq!(class(Tcp, closed, 1), EvictionRank::FINISHED);
        }
        assert_eq!(EvictionRank::of(Entry::EMPTY, Time::from_low_bits(0)), EvictionRank::EMPTY);
    }
}

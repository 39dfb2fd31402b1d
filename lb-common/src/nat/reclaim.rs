//! Whose port or record a new flow may take when none is free.

use super::RecordState;
use crate::clock::{Seconds, Time};
use crate::entry::{LINGER, State};
use crate::flow::Protocol;

/// After this long without a packet, a handshake has stalled and a close is complete.
const SETTLED: Seconds = Seconds(2);

/// How readily a new flow takes a record: the greatest goes first. Within a class, the oldest ranks highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReclaimRank(pub u32);

impl ReclaimRank {
    /// The bits that any rank fits in.
    pub const BITS: u32 = Time::BITS + 3;
    /// A live flow, or a UDP flow whose late reply could reach the port's next client.
    pub const NEVER: Self = Self(0);
    /// A handshake that may finish in a moment. It is not taken either, but many of them show a flood.
    pub const OPENING: Self = Self(1);
    /// A connection that is silent past `idle_timeout`.
    pub const IDLE: Self = Self(1 << Time::BITS);
    /// The backend has closed, and the client is silent.
    pub const HALF_CLOSED: Self = Self(2 << Time::BITS);
    /// A handshake that has stalled, or a connection that has ended.
    pub const UNUSED: Self = Self(3 << Time::BITS);
    pub const FREE: Self = Self(4 << Time::BITS);

    #[inline(always)]
    pub fn of(state: RecordState, now: Time) -> Self {
        if state.is_free(now) {
            return Self::FREE;
        }
        if !state.is_in_use() || state.0.protocol() == Protocol::Udp {
            return Self::NEVER;
        }
        let is_overdue = state.0.is_overdue(now);
        let silence = now.after(LINGER).since(state.0.deadline());
        if state.may_go_on() {
            let class = if state.0.state() == State::Established { Self::IDLE } else { Self::HALF_CLOSED };
            return if is_overdue { Self(class.0 | silence.0) } else { Self::NEVER };
        }
        // Another CPU may have stamped the record a second ahead of `now`, which makes the silence look like weeks.
        if is_overdue || SETTLED <= silence && silence <= LINGER {
            Self(Self::UNUSED.0 | silence.0)
        } else if state.0.state() == State::HalfOpen {
            Self::OPENING
        } else {
            Self::NEVER
        }
    }

    /// The least rank that a new flow takes. A flood of made-up SYNs must not end quiet connections.
    #[inline(always)]
    pub fn needed(is_flood: bool) -> Self {
        if is_flood { Self::UNUSED } else { Self::IDLE }
    }
}

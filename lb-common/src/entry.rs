//! One entry of the flow table.

use bytemuck::{Pod, Zeroable};

use crate::backend::BackendId;
use crate::clock::{MAX_TIMEOUT, Seconds, Time};
use crate::flow::Protocol;

/// Entries in a bucket.
pub const WAYS: usize = 8;

/// How long a half-open flow counts as live after a packet, and a SYN as a repeat. It is also the default `close_timeout`.
pub const LINGER: Seconds = Seconds(10);

/// How long later fragments follow a datagram's first. They are sent back to back, so any longer would only let a reused
/// datagram id mislead.
pub const FRAGMENT_TIMEOUT: Seconds = Seconds(5);
/// Entries in the table that leads later fragments to where the first went.
pub const FRAGMENT_ENTRIES: usize = 1 << 18;

/// Tells a flow from the others in its buckets: a protocol bit above 25 bits of hash. Never zero.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(u64);

impl Tag {
    const HASH_BITS: u32 = 25;

    #[inline(always)]
    pub fn new(hash: u32, protocol: Protocol) -> Self {
        let nonzero = ((u64::from(hash) * ((1 << Self::HASH_BITS) - 1)) >> 32) + 1;
        Self(nonzero | (protocol as u64) << Self::HASH_BITS)
    }

    /// Each flow goes through a bucket's ways in an order of its own, so that most searches end at the first try.
    #[inline(always)]
    pub fn way(self, step: usize) -> usize {
        (self.0 as usize % WAYS) ^ step
    }

    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }
}

/// How far a flow has come, judged by the client's packets alone.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Empty = 0,
    /// One packet was seen, or only SYNs.
    HalfOpen = 1,
    Established = 2,
    /// The client sent a FIN.
    Closing = 3,
}

impl State {
    /// The client sent an RST, which may be a stray one. The flow table has no other use for this state, since an empty
    /// entry there is all zeros.
    pub const RESET: Self = Self::Empty;
}

/// From the top: 26 bits of tag, 21 of deadline, 2 of state and 15 of backend id. Always read and written whole.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Entry(pub u64);

impl Entry {
    pub const EMPTY: Self = Self(0);
    /// No deadline is set further ahead. The margin is for a reader whose `now` is older than the writer's.
    pub const MAX_AHEAD: Seconds = Seconds(MAX_TIMEOUT.0 + 3600);
    const STATE: u32 = 15;
    const DEADLINE: u32 = 17;
    const TAG: u32 = Self::DEADLINE + Time::BITS;

    #[inline(always)]
    pub fn new(tag: Tag, backend: BackendId, state: State, deadline: Time) -> Self {
        Self(
            tag.0 << Self::TAG
                | deadline.bits() << Self::DEADLINE
                | (state as u64) << Self::STATE
                | backend.index() as u64,
        )
    }

    #[inline(always)]
    pub fn with(self, state: State, deadline: Time) -> Self {
        Self::new(self.tag(), self.backend(), state, deadline)
    }

    #[inline(always)]
    pub fn moved_to(self, backend: BackendId) -> Self {
        Self::new(self.tag(), backend, self.state(), self.deadline())
    }

    /// Whether this is `later`, but for a deadline that is earlier by less than a minute.
    #[inline(always)]
    pub fn slightly_precedes(self, later: Self) -> bool {
        later.0.wrapping_sub(self.0) & !(63 << Self::DEADLINE) == 0
    }

    #[inline(always)]
    pub fn tag(self) -> Tag {
        Tag(self.0 >> Self::TAG)
    }

    #[inline(always)]
    pub fn protocol(self) -> Protocol {
        Protocol::from_low_bit(self.0 >> 63)
    }

    #[inline(always)]
    pub fn backend(self) -> BackendId {
        BackendId::from_low_bits(self.0)
    }

    #[inline(always)]
    pub fn state(self) -> State {
        match self.state_bits() {
            0 => State::Empty,
            1 => State::HalfOpen,
            2 => State::Established,
            _ => State::Closing,
        }
    }

    #[inline(always)]
    pub fn state_bits(self) -> u64 {
        self.0 >> Self::STATE & 3
    }

    /// Whether the client has closed or reset the flow.
    #[inline(always)]
    pub fn is_closed(self) -> bool {
        self != Self::EMPTY && matches!(self.state(), State::Closing | State::RESET)
    }

    /// The last second in which the flow is live.
    #[inline(always)]
    pub fn deadline(self) -> Time {
        Time::from_low_bits(self.0 >> Self::DEADLINE)
    }

    /// Whether the deadline has passed. One too far ahead to have been set lies in the past, across a wrap.
    #[inline(always)]
    pub fn is_overdue(self, now: Time) -> bool {
        self.deadline().since(now).0 > Self::MAX_AHEAD.0
    }
}

//! The flow table's rules: when a flow keeps its backend, and what a packet does to its entry.

use bytemuck::{Pod, Zeroable};

use crate::backend::Backend;
use crate::clock::{Seconds, Time};
use crate::entry::{Entry, LINGER, State};
use crate::flow::Protocol;
use crate::service::{Service, ServiceId};
use crate::tcp::RST;

/// What a packet says about its flow. It is a number, so that the fast path can work it out without a branch.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct FlowEvent(pub u32);

impl FlowEvent {
    /// A TCP segment with no data that neither opens nor closes.
    pub const ACK: Self = Self(0);
    /// The same, with data.
    pub const DATA: Self = Self(1);
    /// A SYN without ACK.
    pub const OPEN: Self = Self(2);
    /// A FIN.
    pub const CLOSE: Self = Self(3);
    /// A UDP packet.
    pub const DATAGRAM: Self = Self(4);
    /// An RST.
    pub const RESET: Self = Self(Self::CLOSE.0 | 8);

    /// `CLOSE` or `RESET`, for a segment that has a FIN or an RST among its flags.
    #[inline(always)]
    pub fn closing(flags: u8) -> Self {
        Self(Self::CLOSE.0 | u32::from(flags & RST) << 1)
    }

    #[inline(always)]
    pub fn closes(self) -> bool {
        self.0 & Self::CLOSE.0 == Self::CLOSE.0
    }

    #[inline(always)]
    pub fn protocol(self) -> Protocol {
        Protocol::from_low_bit((self.0 >> 2).into())
    }

    /// Whether a flow whose entry starts with this packet counts as a new one.
    #[inline(always)]
    pub fn counts_as_flow(self) -> bool {
        !self.closes()
    }

    /// Whether the packet may be the very first of its flow.
    #[inline(always)]
    pub fn may_open(self) -> bool {
        self == Self::OPEN || self == Self::DATAGRAM
    }
}

/// What a packet does, given the entry of its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowDecision {
    /// Go to the entry's backend.
    Stay,
    /// Ask the lookup table.
    Repick,
    /// Answer with an RST.
    Reset,
}

/// A packet's service, event and time.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub id: ServiceId,
    pub service: Service,
    pub event: FlowEvent,
    pub now: Time,
}

impl Arrival {
    /// `backend` is the entry's.
    #[inline(always)]
    pub fn decide(&self, entry: Entry, backend: Backend) -> FlowDecision {
        if !backend.serves(self.id) {
            return FlowDecision::Repick;
        }
        let stays = match self.event {
            FlowEvent::OPEN => !backend.is_down() && self.is_repeated_syn(entry),
            FlowEvent::DATAGRAM => !backend.is_down() && is_live(entry, self.service, self.now),
            _ if backend.resets() => return FlowDecision::Reset,
            _ => true,
        };
        if stays { FlowDecision::Stay } else { FlowDecision::Repick }
    }

    #[inline(always)]
    fn is_repeated_syn(&self, entry: Entry) -> bool {
        match entry.state() {
            State::HalfOpen => !entry.is_overdue(self.now),
            State::Established => {
                within(last_activity(entry, self.service.idle_timeout(Protocol::Tcp)), self.now, LINGER)
            }
            _ => false,
        }
    }
}

/// The second of the last packet of a flow that is not closed.
#[inline(always)]
pub fn last_activity(entry: Entry, idle_timeout: Seconds) -> Time {
    // Half-open deadlines are the same for all services, so that they sort by age.
    entry.deadline().before(if entry.state() == State::Established { idle_timeout } else { LINGER })
}

/// Whether `now` is at most `span` after `then`. Another CPU may have stamped `then` a second ahead of `now`.
#[inline(always)]
pub fn within(then: Time, now: Time, span: Seconds) -> bool {
    now.after(Seconds(1)).since(then).0 <= span.0 + 1
}

/// Whether a drain should wait for this entry's flow.
#[inline(always)]
pub fn is_live(entry: Entry, service: Service, now: Time) -> bool {
    is_live_with(entry, service.idle_timeout(Protocol::Udp), now)
}

#[inline(always)]
pub fn is_live_with(entry: Entry, udp_timeout: Seconds, now: Time) -> bool {
    match (entry.state(), entry.protocol()) {
        _ if entry == Entry::EMPTY => false,
        (State::HalfOpen, Protocol::Udp) => within(last_activity(entry, udp_timeout), now, udp_timeout),
        _ => !entry.is_overdue(now),
    }
}

/// Whether this is a TCP flow that is silent past its timeout, but not closed.
#[inline(always)]
pub fn is_idle(entry: Entry, now: Time) -> bool {
    entry.state() == State::Established && entry.protocol() == Protocol::Tcp && entry.is_overdue(now)
}

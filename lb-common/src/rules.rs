//! The flow table's rules: when a flow keeps its backend, and whose entry a new flow may take.

use crate::backend::{Backend, BackendId};
use crate::clock::{Seconds, Time};
use crate::entry::{Entry, LINGER, State, Tag};
use crate::flow::Protocol;
use crate::service::{Service, ServiceId};

/// SYNs a second, on one CPU, above which they skip the flow table.
pub const SYN_LIMIT: u32 = 100_000;

/// How long past its deadline a half-open entry is still preferred to a finished one. Servers give up on a
/// handshake after about a minute.
const HANDSHAKE_PATIENCE: Seconds = Seconds(60);

/// What a packet says about its flow.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// Any TCP segment but the two below.
    Segment,
    /// A SYN without ACK.
    Open,
    /// A FIN or an RST.
    Close,
    /// A UDP packet.
    Datagram,
}

/// What a packet does with the entry that bears its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// Go to the entry's backend, and leave this in the entry.
    Stay(Entry),
    /// Ask the lookup table.
    Repick,
    /// Answer with an RST.
    Reset,
}

/// A packet's service and time.
#[derive(Clone, Copy, Debug)]
pub struct Occasion {
    pub id: ServiceId,
    pub service: Service,
    pub signal: Signal,
    pub now: Time,
}

impl Occasion {
    #[inline(always)]
    pub fn rule(&self, entry: Entry, backend: Backend) -> Ruling {
        if !backend.serves(self.id) {
            return Ruling::Repick;
        }
        let lingering = self.now.after(LINGER);
        match self.signal {
            Signal::Segment | Signal::Close if backend.resets() => Ruling::Reset,
            Signal::Segment if entry.state() != State::Closing => {
                Ruling::Stay(self.establish(entry, Protocol::Tcp))
            }
            Signal::Segment | Signal::Close => Ruling::Stay(entry.with(State::Closing, lingering)),
            Signal::Open if backend.is_down() => Ruling::Repick,
            Signal::Open => match entry.state() {
                State::HalfOpen if !entry.is_overdue(self.now) => {
                    Ruling::Stay(entry.with(State::HalfOpen, lingering))
                }
                State::Established if self.was_just_used(entry) => Ruling::Stay(entry),
                _ => Ruling::Repick,
            },
            Signal::Datagram if backend.is_down() || !is_live(entry, self.service, self.now) => {
                Ruling::Repick
            }
            Signal::Datagram => Ruling::Stay(self.establish(entry, Protocol::Udp)),
        }
    }

    /// The entry that a flow's first packet makes.
    #[inline(always)]
    pub fn first_entry(&self, tag: Tag, backend: BackendId) -> Entry {
        let state = if self.signal == Signal::Close { State::Closing } else { State::HalfOpen };
        Entry::new(tag, backend, state, self.now.after(LINGER))
    }

    #[inline(always)]
    fn establish(&self, entry: Entry, protocol: Protocol) -> Entry {
        entry.with(State::Established, self.now.after(self.service.idle_timeout(protocol)))
    }

    #[inline(always)]
    fn was_just_used(&self, entry: Entry) -> bool {
        let last_packet = entry.deadline().before(self.service.idle_timeout(Protocol::Tcp));
        within(last_packet, self.now, LINGER)
    }
}

/// Whether `now` is at most `span` after `then`. Another CPU may have stamped `then` a second ahead of `now`.
#[inline(always)]
fn within(then: Time, now: Time, span: Seconds) -> bool {
    now.after(Seconds(1)).since(then).0 <= span.0 + 1
}

/// Whether a drain should wait for this entry's flow.
#[inline(always)]
pub fn is_live(entry: Entry, service: Service, now: Time) -> bool {
    match (entry.state(), entry.protocol()) {
        (State::Empty, _) => false,
        // Half-open deadlines are the same for all services, so that they sort by age.
        (State::HalfOpen, Protocol::Udp) => {
            within(entry.deadline().before(LINGER), now, service.idle_timeout(Protocol::Udp))
        }
        _ => !entry.is_overdue(now),
    }
}

/// Whether this is a TCP flow that is silent past its timeout, but not closed.
#[inline(always)]
pub fn is_idle(entry: Entry, now: Time) -> bool {
    entry.state() == State::Established && entry.protocol() == Protocol::Tcp && entry.is_overdue(now)
}

/// How readily a new flow takes an entry: the greatest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vacancy(pub u32);

impl Vacancy {
    /// A live flow, which is never evicted.
    pub const NONE: Self = Self(0);
    /// Only a flow that is past its SYN may take an idle entry, and only when nothing else is left.
    pub const IDLE: Self = Self(1 << 22);
    pub const HALF_OPEN: Self = Self(2 << 22);
    pub const FINISHED: Self = Self(3 << 22);
    /// Finished for a minute. Until then the server's half may well be open, so another bucket is tried first.
    pub const STALE: Self = Self(Self::FINISHED.0 + LINGER.0 + 60);
    pub const EMPTY: Self = Self(4 << 22);

    /// Within a class, the oldest entry ranks highest.
    #[inline(always)]
    pub fn of(entry: Entry, now: Time) -> Self {
        let age = now.after(Seconds(LINGER.0 + 1)).since(entry.deadline()).0;
        let class = match entry.state() {
            State::Empty => return Self::EMPTY,
            State::HalfOpen if age <= LINGER.0 + HANDSHAKE_PATIENCE.0 => Self::HALF_OPEN,
            State::HalfOpen => Self::FINISHED,
            _ if !entry.is_overdue(now) => return Self::NONE,
            _ if is_idle(entry, now) => Self::IDLE,
            _ => Self::FINISHED,
        };
        Self(class.0 + age)
    }

    /// The least vacancy that a packet may take.
    #[inline(always)]
    pub fn needed_by(signal: Signal) -> Self {
        match signal {
            Signal::Segment | Signal::Datagram => Self::IDLE,
            Signal::Open | Signal::Close => Self::HALF_OPEN,
        }
    }
}

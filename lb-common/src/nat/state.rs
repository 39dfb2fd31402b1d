//! How far a translated flow has come, and when its port is free again.

use bytemuck::{Pod, Zeroable};

use crate::backend::BackendId;
use crate::clock::{Seconds, Time};
use crate::entry::{Entry, LINGER, State, Tag};
use crate::flow::Protocol;
use crate::rules::{is_live, last_activity, within};
use crate::service::Service;
use crate::tcp::{ACK, FIN, RST, SYN};

/// With `LINGER`, a little over the minute that Linux keeps a connection in `TIME_WAIT`, or retries a handshake.
const HOLD: Seconds = Seconds(55);

/// How long past `idle_timeout` a connection keeps its record. It outlasts TCP's keep-alive of two hours.
const IDLE_KEPT: Seconds = Seconds(3 * 3600);

/// Who sent a packet.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Backend,
}

/// What both ends of a flow have sent. Peers exchange these bits, so they must be the same in every release.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Progress(pub u8);

impl Progress {
    pub fn has_ending(self) -> bool {
        u64::from(self.0) & RecordState::ENDINGS != 0
    }

    /// For a flow whose two directions pass through different nodes. Resets are as `self` has them, since a backend's
    /// next packet takes a forged one back.
    pub fn joined(self, other: Self) -> Self {
        Self(self.0 | other.0 & (RecordState::HANDSHAKE | RecordState::BOTH_FINS) as u8)
    }
}

/// A record's state: an `Entry` whose tag holds what both sides have sent, and a count of the record's uses. A reader
/// that finds the same count before and after has read one flow's record.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct RecordState(pub Entry);

impl RecordState {
    const CLIENT_FIN: u64 = 1;
    const BACKEND_FIN: u64 = 2;
    const BOTH_FINS: u64 = Self::CLIENT_FIN | Self::BACKEND_FIN;
    const CLIENT_RST: u64 = 4;
    const BACKEND_RST: u64 = 8;
    const ENDINGS: u64 = Self::BOTH_FINS | Self::CLIENT_RST | Self::BACKEND_RST;
    const REPLIED: u64 = 16;
    const CONFIRMED: u64 = 32;
    /// The backend is in `TIME_WAIT`, or will be.
    const WAITS: u64 = 64;
    /// Given up by the balancer. A backend's own reset clears `WAITS`.
    const ABANDONED: u64 = Self::BACKEND_RST | Self::WAITS;
    /// The record is being written.
    const CLAIMED: u64 = 128;
    const CLOSED: u64 = Self::CLIENT_RST | Self::BACKEND_RST | Self::BACKEND_FIN;
    const HANDSHAKE: u64 = Self::REPLIED | Self::CONFIRMED;
    const PROGRESS: u64 = Self::CLAIMED - 1;
    const USES: u64 = 0x1ff_ff00;
    const UDP: u64 = 1 << 25;

    #[inline(always)]
    fn bits(self) -> u64 {
        self.0.tag().bits()
    }

    #[inline(always)]
    pub fn uses(self) -> u32 {
        ((self.bits() & Self::USES) >> 8) as u32
    }

    #[inline(always)]
    pub fn is_in_use(self) -> bool {
        self.0.state() != State::Empty
    }

    #[inline(always)]
    fn empty(self, bits: u64) -> Self {
        Self(Entry::new(Tag::from_bits(bits), self.0.backend(), State::Empty, self.0.deadline()))
    }

    #[inline(always)]
    pub fn claimed(self) -> Self {
        self.empty((self.bits() + 0x100) & Self::USES | Self::CLAIMED)
    }

    #[inline(always)]
    pub fn freed(self) -> Self {
        self.empty(self.bits() & Self::USES)
    }

    /// The state that a claimed record gets once it is written.
    #[inline(always)]
    pub fn opened(self, backend: BackendId, protocol: Protocol, service: Service, now: Time) -> Self {
        let tag = Tag::from_bits(self.bits() & Self::USES | (protocol as u64 * Self::UDP));
        Self(Entry::new(tag, backend, State::HalfOpen, now)).after(Side::Client, SYN, service, now)
    }

    /// The state of a flow whose client has started afresh. The backend's state is unknown, so the port is held.
    #[inline(always)]
    pub fn abandoned(self, now: Time) -> Self {
        if self.0.state() == State::Closing && !self.is_half_closed() {
            return self;
        }
        let tag = Tag::from_bits(self.bits() | Self::ABANDONED);
        Self(Entry::new(tag, self.0.backend(), State::Closing, now.before(Seconds(1))))
    }

    /// The state after a packet with these TCP flags.
    #[inline(always)]
    pub fn after(self, side: Side, flags: u8, service: Service, now: Time) -> Self {
        if self.0.protocol() == Protocol::Udp {
            let tag = Tag::from_bits(self.bits() | (side as u64 * Self::REPLIED));
            let deadline = now.after(service.idle_timeout(Protocol::Udp));
            return Self(Entry::new(tag, self.0.backend(), State::Established, deadline));
        }
        let bits = self.bits();
        let has = |flags| bits & flags == flags;
        let when = |holds: bool, flag: u64| u64::from(holds) * flag;
        // A backend repeats its SYN-ACK for a minute, which must not make a made-up client's record look new.
        if side == Side::Backend
            && flags & SYN != 0
            && has(Self::REPLIED)
            && self.0.state() == State::HalfOpen
        {
            return self;
        }
        let bits = match side {
            Side::Client if flags & RST != 0 => bits | Self::CLIENT_RST,
            Side::Client if flags & SYN != 0 && self.is_restarting() => {
                bits & !(Self::CLIENT_RST | Self::REPLIED)
            }
            // The backend's answer may have gone through a peer, which is yet to say so.
            Side::Client => {
                bits | when(flags & FIN != 0, Self::CLIENT_FIN)
                    | when(flags & (SYN | ACK) == ACK, Self::CONFIRMED)
            }
            Side::Backend if flags & RST != 0 => bits & !Self::WAITS | Self::BACKEND_RST,
            // The backend has taken a new connection on these ports. An ACK from before its answer confirms nothing.
            Side::Backend if flags & SYN != 0 => {
                bits & !(Self::ENDINGS | Self::WAITS | when(!has(Self::REPLIED), Self::CONFIRMED))
                    | Self::REPLIED
            }
            // A backend that still talks has neither sent a reset nor accepted one, so either may have been forged.
            Side::Backend => {
                let bits = if has(Self::ABANDONED) { bits } else { bits & !Self::BACKEND_RST };
                // It waits if it closed first, or at the same time, which shows as an ACK after both FINs.
                let waits = if flags & FIN != 0 { !has(Self::CLIENT_FIN) } else { has(Self::BOTH_FINS) };
                bits & !Self::CLIENT_RST
                    | Self::REPLIED
                    | when(flags & FIN != 0, Self::BACKEND_FIN)
                    | when(waits, Self::WAITS)
            }
        };
        self.with_tcp_bits(bits, service, now)
    }

    /// The state that these bits of a TCP flow give, if its last packet came at `last`.
    #[inline(always)]
    fn with_tcp_bits(self, bits: u64, service: Service, last: Time) -> Self {
        let (state, span) = if bits & Self::CLOSED != 0 {
            (State::Closing, LINGER)
        } else if bits & Self::HANDSHAKE == Self::HANDSHAKE {
            (State::Established, service.idle_timeout(Protocol::Tcp))
        } else {
            (State::HalfOpen, LINGER)
        };
        Self(Entry::new(Tag::from_bits(bits), self.0.backend(), state, last.after(span)))
    }

    #[inline(always)]
    pub fn progress(self) -> Progress {
        Progress((self.bits() & Self::PROGRESS) as u8)
    }

    /// The state of the same flow as a peer has it, with its last packet at `last`.
    pub fn with_progress(self, progress: Progress, service: Service, last: Time) -> Self {
        let bits = self.bits() & !Self::PROGRESS | u64::from(progress.0) & Self::PROGRESS;
        if self.0.protocol() == Protocol::Tcp || bits & Self::CLOSED != 0 {
            return self.with_tcp_bits(bits, service, last);
        }
        let deadline = last.after(service.idle_timeout(Protocol::Udp));
        Self(Entry::new(Tag::from_bits(bits), self.0.backend(), State::Established, deadline))
    }

    #[inline(always)]
    pub fn has_replied(self) -> bool {
        self.bits() & Self::REPLIED != 0
    }

    /// Whether the client's last SYN is over a second old, and no packet of the backend has come.
    pub fn is_unanswered(self, now: Time) -> bool {
        self.0.state() == State::HalfOpen
            && !self.has_replied()
            && !within(self.0.deadline().before(LINGER), now, Seconds(1))
    }

    /// Whether only the backend has closed, so that the client may still send.
    #[inline(always)]
    fn is_half_closed(self) -> bool {
        self.bits() & Self::ENDINGS == Self::BACKEND_FIN && self.0.state() == State::Closing
    }

    /// Whether the flow is past its handshake and has not ended, however long it has been silent.
    #[inline(always)]
    pub fn may_go_on(self) -> bool {
        self.0.state() == State::Established || self.is_half_closed()
    }

    /// Whether one side has closed, and the other may still send.
    pub fn has_one_fin(self) -> bool {
        self.may_go_on() && self.bits() & Self::BOTH_FINS != 0
    }

    /// Whether a drain should wait for the flow.
    pub fn is_live(self, service: Service, close_timeout: Seconds, now: Time) -> bool {
        if self.0.state() == State::Established && self.has_one_fin() {
            within(last_activity(self.0, service.idle_timeout(Protocol::Tcp)), now, close_timeout)
        } else {
            is_live(self.0, service, now)
        }
    }

    /// The state once both ends have been sent a reset. None unless one of them may still take the connection for open.
    pub fn reset(self, now: Time) -> Option<Self> {
        let is_abandoned = self.bits() & (Self::ABANDONED | Self::CLIENT_RST) == Self::ABANDONED;
        if self.bits() & Self::HANDSHAKE != Self::HANDSHAKE || !(self.may_go_on() || is_abandoned) {
            return None;
        }
        let ended = self.abandoned(now);
        let tag = Tag::from_bits(ended.bits() | Self::CLIENT_RST);
        Some(Self(Entry::new(tag, ended.0.backend(), State::Closing, ended.0.deadline())))
    }

    /// Whether the client has reset its own handshake. It does so when the backend answers for an earlier connection on this
    /// port. That clears the port at the backend, so the client's next SYN should keep it.
    #[inline(always)]
    pub fn is_restarting(self) -> bool {
        self.bits() & (Self::ENDINGS | Self::CONFIRMED) == Self::CLIENT_RST
    }

    /// Whether a TCP flow that may go on has been silent for so long that its record is given up, though nothing needs it.
    pub fn is_forgotten(self, service: Service, now: Time) -> bool {
        let kept = if self.is_half_closed() { service.idle_timeout(Protocol::Tcp) } else { IDLE_KEPT };
        self.may_go_on() && self.0.is_overdue(now) && now.since(self.0.deadline()) > kept
    }

    /// Whether another flow may have its port, with no risk of meeting this one at the backend.
    #[inline(always)]
    pub fn is_free(self, now: Time) -> bool {
        let is_held = match self.0.state() {
            State::Empty => return self.bits() & Self::CLAIMED == 0,
            State::HalfOpen => self.bits() & Self::REPLIED != 0,
            // A late reply must not reach the port's next client.
            State::Established if self.0.protocol() == Protocol::Udp => {
                return self.0.is_overdue(now) && now.since(self.0.deadline()) > LINGER;
            }
            State::Established => return false,
            State::Closing if self.is_half_closed() => return false,
            State::Closing => self.bits() & Self::WAITS != 0,
        };
        self.0.is_overdue(now) && !(is_held && now.since(self.0.deadline()) <= HOLD)
    }
}

#[cfg(test)]
mod tests {
    use super::Side::{Backend, Client};
    use super::*;
    use crate::service::Settings;

    /// How long after a handshake and these packets the port is free.
    fn hold(packets: &[(Side, u8)]) -> Option<u32> {
        let settings = Settings { tcp_timeout: Seconds(900), ..Settings::default() };
        let (service, now) = (Service::new(settings, None), Time::from_low_bits(100));
        let opened =
            RecordState::zeroed().claimed().opened(BackendId::from_low_bits(1), Protocol::Tcp, service, now);
        let all = [(Backend, SYN | ACK), (Client, ACK)].iter().chain(packets);
        let last = all.fold(opened, |state, &(side, flags)| state.after(side, flags, service, now));
        (0..2000).find(|&seconds| last.is_free(now.after(Seconds(seconds))))
    }

    #[test]
    fn a_port_is_held_for_time_wait_only_if_the_backend_is_in_it() {
        assert_eq!(
            hold(&[(Client, FIN | ACK), (Backend, ACK), (Backend, FIN | ACK), (Client, ACK)]),
            Some(11)
        );
        assert_eq!(hold(&[(Backend, FIN | ACK), (Client, FIN | ACK)]), Some(66));
        assert_eq!(hold(&[(Client, FIN | ACK), (Backend, FIN | ACK), (Backend, ACK)]), Some(66));
        assert_eq!(hold(&[(Backend, FIN | ACK), (Backend, RST)]), Some(11));
    }

    #[test]
    fn a_connection_is_reset_once_even_if_the_data_path_has_given_it_up() {
        let settings = Settings { tcp_timeout: Seconds(900), ..Settings::default() };
        let (service, now) = (Service::new(settings, None), Time::from_low_bits(100));
        let opening =
            RecordState::zeroed().claimed().opened(BackendId::from_low_bits(1), Protocol::Tcp, service, now);
        let open = opening.after(Backend, SYN | ACK, service, now).after(Client, ACK, service, now);
        for state in [open, open.abandoned(now), open.after(Backend, FIN | ACK, service, now)] {
            assert_eq!(state.reset(now).map(|it| (it.may_go_on(), it.reset(now))), Some((false, None)));
        }
        for state in [opening, open.after(Backend, RST, service, now), open.after(Client, RST, service, now)]
        {
            assert_eq!(state.reset(now), None);
        }
    }

    #[test]
    fn a_handshake_needs_the_backends_answer_first_unless_a_peer_has_seen_that() {
        let settings =
            Settings { tcp_timeout: Seconds(900), udp_timeout: Seconds(30), ..Settings::default() };
        let (service, now) = (Service::new(settings, None), Time::from_low_bits(100));
        let open = |protocol| {
            RecordState::zeroed().claimed().opened(BackendId::from_low_bits(1), protocol, service, now)
        };
        let acknowledged = open(Protocol::Tcp).after(Client, ACK, service, now);
        assert!(
            !acknowledged.may_go_on() && !acknowledged.after(Backend, SYN | ACK, service, now).may_go_on()
        );
        let at_peer = open(Protocol::Tcp).after(Backend, SYN | ACK, service, now);
        let joined = at_peer.progress().joined(acknowledged.progress());
        assert!(acknowledged.with_progress(joined, service, now).may_go_on());

        let asked = open(Protocol::Udp).after(Client, 0, service, now);
        assert!(!asked.has_replied() && asked.after(Backend, 0, service, now).has_replied());
    }

    #[test]
    fn a_half_closed_flow_and_one_with_a_refused_reset_go_on() {
        assert_eq!(hold(&[(Client, FIN | ACK)]), None);
        assert_eq!(hold(&[(Backend, FIN | ACK)]), None);
        assert_eq!(hold(&[(Client, RST)]), Some(11));
        assert_eq!(hold(&[(Client, RST), (Backend, ACK)]), None);
        assert_eq!(hold(&[(Backend, RST), (Client, ACK), (Backend, ACK)]), None);
    }
}

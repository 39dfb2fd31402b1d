//! Records packets in the flow table. The data path and the daemon run this same code, each over its own view of the table.

use crate::backend::BackendId;
use crate::bucket::{Client, FlowHash};
use crate::clock::{Seconds, Time};
use crate::entry::{Entry, LINGER, State, Tag};
use crate::eviction::EvictionRank;
use crate::rules::{FlowEvent, is_live_with, last_activity};

/// A closed client sends no new data, and retransmits old data sooner than this unless it has been lost several times. So
/// data after such a silence most likely shows that the ports were reused, and the table missed the SYN.
const REOPEN_SILENCE: Seconds = Seconds(3);

/// What a packet did, and when.
#[derive(Clone, Copy, Debug)]
pub struct Activity {
    pub time: Time,
    /// The service's, for the packet's protocol.
    pub idle_timeout: Seconds,
    /// Where the packet went.
    pub backend: BackendId,
    pub event: FlowEvent,
}

/// What holds when a packet is recorded.
#[derive(Clone, Copy)]
pub struct Timing {
    pub now: Time,
    /// Whether it has left already, so that the flow's later packets may have been recorded first.
    pub is_late: bool,
    /// The service's. A note has no room for it.
    pub close_timeout: Seconds,
}

impl Activity {
    /// The entry that a flow's first packet makes. Whatever its state it is short-lived, as anyone can send one packet.
    #[inline(always)]
    pub fn first_entry(self, tag: Tag) -> Entry {
        let state = match self.event {
            FlowEvent::CLOSE => State::Closing,
            FlowEvent::RESET => State::RESET,
            _ => State::HalfOpen,
        };
        Entry::new(tag, self.backend, state, self.time.after(LINGER))
    }

    /// The entry that the packet leaves if its flow is established.
    #[inline(always)]
    pub fn established_entry(self, tag: Tag) -> Entry {
        Entry::new(tag, self.backend, State::Established, self.time.after(self.idle_timeout))
    }

    /// The entry after this packet. None if the packet starts another flow than the entry's.
    #[inline(always)]
    pub fn applied_to(self, entry: Entry, timing: Timing) -> Option<Entry> {
        if entry.backend() != self.backend {
            return None;
        }
        let timeout = |state| match state {
            State::Established => self.idle_timeout,
            State::HalfOpen => LINGER,
            State::Closing | State::RESET => timing.close_timeout,
        };
        let (state, last) = (entry.state(), entry.deadline().before(timeout(entry.state())));
        // A time further ahead than a second only shows that the service's timeout has been lowered.
        let is_overtaken = last.since(self.time).0.wrapping_sub(1) <= timing.now.since(self.time).0;
        let latest = if is_overtaken { last } else { self.time };
        // Within one second, only the packet in hand is known to be the later one. A bare ACK may have come by another CPU.
        let may_precede_reset =
            is_overtaken || last == self.time && (timing.is_late || self.event == FlowEvent::ACK);
        let (state, latest) = match self.event {
            // This FIN is an earlier connection's. It uses up the second that a SYN has added, so the next one counts.
            FlowEvent::CLOSE | FlowEvent::RESET if is_overtaken && timing.is_late => {
                (state, last.before(Seconds(1)))
            }
            FlowEvent::RESET if state != State::Closing => (State::RESET, self.time),
            FlowEvent::CLOSE | FlowEvent::RESET => (State::Closing, self.time),
            // The ports may have been reused while the old FIN waits on another CPU. Dating the entry a second ahead
            // makes that FIN look overtaken. A retransmitted SYN comes in a later second than the first.
            FlowEvent::OPEN if state == State::Established || last == self.time => {
                (state, self.time.after(Seconds(1)))
            }
            FlowEvent::OPEN => (state, latest),
            FlowEvent::DATAGRAM if !is_overtaken && !is_live_with(entry, self.idle_timeout, self.time) => {
                return None;
            }
            FlowEvent::DATA if latest.since(last) >= REOPEN_SILENCE => (State::Established, latest),
            // A client goes on acknowledging after its FIN. After an RST it is silent, or else that was not its own.
            _ if state == State::Closing || state == State::RESET && may_precede_reset => (state, latest),
            _ => (State::Established, latest),
        };
        Some(entry.with(state, latest.after(timeout(state))))
    }
}

/// An entry's position: its bucket times `WAYS`, plus its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryIndex(pub u32);

/// An entry as it was read.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub index: EntryIndex,
    pub entry: Entry,
}

/// A view of the flow table.
pub trait Entries {
    /// The entry with the flow's tag.
    fn find(&self, hash: &FlowHash) -> Option<Found>;
    /// The entry in the flow's buckets that a new flow takes most readily.
    fn most_evictable(&self, hash: &FlowHash, now: Time) -> Option<Found>;
    fn belongs_to(&self, index: EntryIndex, client: &Client) -> bool;
    /// Does nothing if the entry has changed since it was read.
    fn update(&self, old: Found, new: Entry);
    /// Gives the entry to a new flow, unless it has changed since it was read. Returns what it found there.
    fn take(&self, old: Found, new: Entry, client: &Client) -> Entry;
}

/// What became of a packet's flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracked {
    /// Its flow has an entry already, with this backend.
    Known(BackendId),
    Opened(EntryIndex),
    /// Its flow found no room.
    Untracked,
}

#[inline(always)]
pub fn apply(
    table: &impl Entries,
    hash: &FlowHash,
    client: &Client,
    activity: Activity,
    timing: Timing,
) -> Tracked {
    let found = table.find(hash);
    if let Some(found) = found {
        if let Some(next) = activity.applied_to(found.entry, timing) {
            table.update(found, next);
            return Tracked::Known(activity.backend);
        }
        // The table was switched under this packet, and another CPU has entered its flow with the new owner.
        let is_as_new = last_activity(found.entry, activity.idle_timeout).since(activity.time) <= Seconds(1);
        if is_as_new && table.belongs_to(found.index, client) {
            return Tracked::Known(found.entry.backend());
        }
    }
    open(table, hash, found, client, activity, timing.now)
}

/// Gives a new flow an entry. `found` is the one that has its tag, if any.
#[inline(always)]
pub fn open(
    table: &impl Entries,
    hash: &FlowHash,
    found: Option<Found>,
    client: &Client,
    activity: Activity,
    now: Time,
) -> Tracked {
    let old = if let Some(found) = found {
        // A tag that matches by chance must not move the flow that owns the entry.
        let is_in_use = EvictionRank::of(found.entry, now) < EvictionRank::FINISHED;
        if is_in_use && !table.belongs_to(found.index, client) {
            return Tracked::Untracked;
        }
        found
    } else {
        let Some(victim) = table.most_evictable(hash, now) else { return Tracked::Untracked };
        if victim.entry.tag() == hash.tag {
            return Tracked::Known(victim.entry.backend());
        }
        if EvictionRank::of(victim.entry, now) < EvictionRank::needed_by(activity.event) {
            return Tracked::Untracked;
        }
        victim
    };
    match table.take(old, activity.first_entry(hash.tag), client) {
        before if before == old.entry => Tracked::Opened(old.index),
        // Another CPU has just entered the same flow, and its choice stands.
        before if before.tag() == hash.tag => Tracked::Known(before.backend()),
        _ => Tracked::Untracked,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::Protocol;

    const TIMEOUT: Seconds = Seconds(900);

    /// Applies TCP packets in this order. Each has its event, the second it arrived in, and the second it is applied in;
    /// a note that is applied at once has none. Returns the state, and the second of the last activity.
    fn after(packets: &[(FlowEvent, u64, Option<u64>)]) -> (State, u64) {
        let backend = BackendId::from_low_bits(1);
        let activity =
            |event, time| Activity { time: Time::from_low_bits(time), idle_timeout: TIMEOUT, backend, event };
        let first = activity(FlowEvent::OPEN, 0).first_entry(Tag::new(7, Protocol::Tcp));
        let entry = packets.iter().fold(first, |entry, &(event, time, applied)| {
            let now = Time::from_low_bits(applied.unwrap_or(time));
            let timing = Timing { now, is_late: applied.is_some(), close_timeout: LINGER };
            activity(event, time).applied_to(entry, timing).unwrap()
        });
        (entry.state(), last_activity(entry, TIMEOUT).bits())
    }

    const ACK: FlowEvent = FlowEvent::ACK;
    const DATA: FlowEvent = FlowEvent::DATA;
    const SYN: FlowEvent = FlowEvent::OPEN;
    const FIN: FlowEvent = FlowEvent::CLOSE;
    const RST: FlowEvent = FlowEvent::RESET;

    #[test]
    fn a_packet_that_is_surely_later_undoes_a_reset_but_not_a_fin_before_it() {
        assert_eq!(after(&[(ACK, 1, None), (RST, 2, None), (RST, 3, None)]), (State::RESET, 3));
        assert_eq!(after(&[(ACK, 1, None), (RST, 2, None), (ACK, 3, None)]), (State::Established, 3));
        assert_eq!(after(&[(ACK, 1, None), (RST, 2, None), (DATA, 2, None)]), (State::Established, 2));
        assert_eq!(after(&[(ACK, 1, None), (RST, 2, None), (ACK, 2, None)]), (State::RESET, 2));
        assert_eq!(after(&[(ACK, 1, None), (RST, 2, None), (DATA, 2, Some(2))]), (State::RESET, 2));
        assert_eq!(after(&[(RST, 5, None), (ACK, 4, Some(6))]), (State::RESET, 5));
        assert_eq!(after(&[(FIN, 1, None), (RST, 2, None), (ACK, 2, None)]).0, State::Closing);
    }

    #[test]
    fn a_late_note_never_turns_the_clock_back() {
        assert_eq!(after(&[(ACK, 50, None), (ACK, 3, Some(60))]), (State::Established, 50));
        assert_eq!(after(&[(ACK, 3, Some(60))]), (State::Established, 3));
    }

    #[test]
    fn a_late_fin_closes_its_own_connection_and_not_the_next() {
        assert_eq!(after(&[(ACK, 5, None), (FIN, 5, Some(9))]).0, State::Closing);
        assert_eq!(
            after(&[(ACK, 5, None), (SYN, 5, None), (ACK, 5, None), (FIN, 5, Some(5))]).0,
            State::Established
        );
        assert_eq!(after(&[(SYN, 0, None), (ACK, 0, Some(0)), (FIN, 0, Some(0))]).0, State::Established);
        assert_eq!(after(&[(ACK, 7, None), (FIN, 5, Some(9))]).0, State::Established);
        let both_fins = [(ACK, 5, None), (SYN, 5, None), (FIN, 5, Some(5)), (FIN, 5, Some(5))];
        assert_eq!(after(&both_fins).0, State::Closing);
    }

    #[test]
    fn a_repeated_syn_does_not_keep_a_connection_from_closing() {
        assert_eq!(after(&[(SYN, 1, None), (ACK, 1, Some(1)), (FIN, 1, Some(1))]).0, State::Closing);
        assert_eq!(after(&[(ACK, 0, None), (SYN, 0, None), (FIN, 0, None)]), (State::Closing, 0));
    }

    #[test]
    fn only_data_after_a_silence_reopens_a_closing_flow() {
        assert_eq!(after(&[(FIN, 1, None), (ACK, 9, None), (DATA, 10, None)]), (State::Closing, 10));
        assert_eq!(after(&[(FIN, 1, None), (DATA, 4, None)]), (State::Established, 4));
    }
}

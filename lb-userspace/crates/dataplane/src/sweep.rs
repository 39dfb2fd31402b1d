//! Tidies the flow table. Forwarding does not depend on it; reusing backend ids, unmarking slots and making
//! room after a flood do, and so does the persistence of a client whose flows last.

use std::sync::Arc;

use anyhow::Result;
use lb_common::clock::{Seconds, Time};
use lb_common::entry::{Entry, LINGER, State};
use lb_common::eviction::EvictionRank;
use lb_common::flow::{FlowHasher, HashKey, Protocol};
use lb_common::nat::RecordState;
use lb_common::rules::{is_idle, is_live};
use lb_common::service::{Service, ServiceId, TableIndex};
use lb_common::tracking::Found;
use rustc_hash::FxHashMap;

use super::recycle::Epoch;
use super::vip_map::Addresses;
use super::{Clock, Maps, SlotSet};

/// How long a closed flow keeps its entry if nothing needs it. The server's half may still be open.
const CLOSED_KEPT: Seconds = Seconds(5 * 60);
/// The same for a killed flow, whose client may not have noticed. It outlasts TCP's keep-alive of two hours.
const KILLED_KEPT: Seconds = Seconds(3 * 3600);
/// An idle flow's deadline is kept this close behind the clock, or the wrap would bring it back to life.
const IDLE_AGE_CAP: Seconds = Seconds(24 * 3600);

/// A service that has marked slots.
pub(super) struct Marked {
    pub place: TableIndex,
    pub vips: Addresses,
    /// The slots in which some flow is not with the slot's owner.
    pub mixed: SlotSet,
}

/// One pass, which may run beside the writer on another thread.
pub struct Sweep {
    pub(super) maps: Arc<Maps>,
    pub(super) clock: Arc<Clock>,
    pub(super) epoch: Epoch,
    pub(super) slot_key: HashKey,
    pub(super) marked: FxHashMap<ServiceId, Marked>,
}

/// A finished sweep, to hand back to the writer.
pub struct Swept {
    pub(super) epoch: Epoch,
    pub(super) marked: FxHashMap<ServiceId, Marked>,
}

impl Sweep {
    pub fn run(self) -> Result<Swept> {
        let Self { maps, clock, epoch, slot_key, mut marked } = self;
        // From here on no packet goes by a table, or to a backend, that was replaced before the sweep began.
        maps.grace.wait()?;
        let now = clock.now()?;
        maps.replay_queues(now);
        let ends_flows = |entry: Entry| maps.backends.get(entry.backend().index()).ends_flows();
        let (mut live, mut idle, clients) = (0, 0, maps.clients(now));
        for Found { index, mut entry } in maps.flows.entries() {
            loop {
                let tidy = maps.service_of(entry.backend()).map_or(Entry::EMPTY, |service| {
                    let kept =
                        if maps.holds_killed_flows(entry.backend()) { KILLED_KEPT } else { CLOSED_KEPT };
                    tidied(entry, service, kept, now)
                });
                let tidy = if ends_flows(entry) { ended(tidy, now) } else { tidy };
                if tidy == entry || maps.flows.replace(index, entry, tidy) {
                    entry = tidy;
                    break;
                }
                entry = maps.flows.get(index);
            }
            if let Some(clients) = &clients
                && let Some(age) = age_of(&maps, entry, None, now)
            {
                clients.extend(entry, age, || maps.flows.client(index).address);
            }
            live += u64::from(EvictionRank::of(entry, now).is_live());
            idle += u64::from(is_idle(entry, now));
            if entry != Entry::EMPTY
                && let Some(id) = maps.backends.get(entry.backend().index()).service()
                && let Some(service) = marked.get_mut(&id)
            {
                let mut flows = maps
                    .flows
                    .possible_flows(&maps.secret, Found { index, entry }, &service.vips.each)
                    .peekable();
                if flows.peek().is_none() && !service.vips.wide.is_empty() {
                    // Without its VIP, any slot may be the flow's.
                    service.mixed = SlotSet::all();
                    drop(flows);
                    service.vips = Addresses::default();
                    continue;
                }
                for flow in flows {
                    let slot = slot_key.slot(&flow, maps.services.get(id.index()).by_client());
                    if maps
                        .owner_in(service.place, slot)
                        .is_none_or(|owner| owner.backend() != entry.backend())
                    {
                        service.mixed.insert(slot.index());
                    }
                }
            }
        }
        maps.make_room(live, idle, now);
        if let Some(nat) = maps.nat() {
            for (place, mut state) in nat.in_use() {
                if let Some(clients) = &clients
                    && let Some(age) = age_of(&maps, state.0, Some(state), now)
                {
                    clients.extend(state.0, age, || nat.translation(place).client);
                }
                if ends_flows(state.0) && !state.is_free(now) {
                    nat.replace(place, state, state.abandoned(now));
                    state = nat.state(place);
                }
                while let Some(tidy) = tidied_record(state, maps.service_of(state.0.backend()), now)
                    && !nat.replace(place, state, tidy)
                {
                    state = nat.state(place);
                }
            }
        }
        if let Some(clients) = &clients {
            clients.tidy();
        }
        maps.tidy_quic_ids(now);
        Ok(Swept { epoch, marked })
    }
}

/// How long ago a flow of a service that picks has ended, which is zero while it is open. None for any other flow, and for
/// one that never got past its first packet. `record` is that of a NAT flow.
fn age_of(maps: &Maps, entry: Entry, record: Option<RecordState>, now: Time) -> Option<Seconds> {
    if entry == Entry::EMPTY || entry.state() == State::HalfOpen {
        return None;
    }
    maps.service_of(entry.backend()).filter(|service| service.picks())?;
    let close_timeout =
        if record.is_some() { LINGER } else { maps.backends.get(entry.backend().index()).close_timeout() };
    let end = if entry.is_closed() { entry.deadline().before(close_timeout) } else { entry.deadline() };
    Some(if end.since(now) <= Entry::MAX_AHEAD { Seconds(0) } else { now.since(end) })
}

/// None if it stays as it is.
fn tidied_record(state: RecordState, service: Option<Service>, now: Time) -> Option<RecordState> {
    let tidy = match service.filter(|service| service.translates() && !state.is_free(now)) {
        None => state.freed(),
        Some(service) if state.is_forgotten(service, now) => state.freed(),
        Some(_) => state,
    };
    (state.is_in_use() && tidy != state).then_some(tidy)
}

/// For a backend whose `drain_timeout` has passed. A TCP flow keeps its entry, so that its next packet is reset.
fn ended(entry: Entry, now: Time) -> Entry {
    if entry == Entry::EMPTY || entry.protocol() == Protocol::Udp {
        Entry::EMPTY
    } else if entry.is_closed() && entry.is_overdue(now) {
        entry
    } else {
        entry.with(State::Closing, now.before(Seconds(1)))
    }
}

fn kept_recent(idle: Entry, now: Time) -> Entry {
    let is_old = now.since(idle.deadline()).0 > 2 * IDLE_AGE_CAP.0;
    if is_old { idle.with(State::Established, now.before(IDLE_AGE_CAP)) } else { idle }
}

fn tidied(entry: Entry, service: Service, closed_kept: Seconds, now: Time) -> Entry {
    if !service.tracked() || service.translates() {
        return Entry::EMPTY;
    }
    if is_live(entry, service, now) || !entry.is_overdue(now) {
        return entry;
    }
    let overdue = now.since(entry.deadline());
    if is_idle(entry, now) {
        return kept_recent(entry, now);
    }
    let kept = match (entry.protocol(), entry.state()) {
        (Protocol::Udp, _) => Seconds(0),
        // It may be a quiet connection taken over from another node.
        (Protocol::Tcp, State::HalfOpen) => service.idle_timeout(Protocol::Tcp),
        (Protocol::Tcp, _) => closed_kept,
    };
    if overdue > kept { Entry::EMPTY } else { entry }
}

//! Enters a peer's NAT records in this node's table.

use std::net::IpAddr;
use std::sync::Arc;

use bytemuck::Zeroable;
use lb_common::bucket::FlowHash;
use lb_common::clock::Time;
use lb_common::entry::State;
use lb_common::flow::{Flow, Ports};
use lb_common::nat::{Record, RecordState, ReturnPath, Side, Translation};
use lb_common::service::Service;
use lb_model::hop::Mac;

use super::import::{Entered, Imported, LocalBackend, PREFETCHED};
use super::merge::{Order, age_of_record};
use super::records::Flags;
use super::{Copier, NatRecord, Told};
use crate::Maps;
use crate::nat::NatTable;

/// A peer's record, in this node's terms.
struct Arrival<'a> {
    record: &'a NatRecord,
    backend: LocalBackend,
    service: Service,
    /// In the index, of the client's packets and of the backend's.
    flow_hash: FlowHash,
    reply_hash: FlowHash,
    now: Time,
}

impl<'a> Arrival<'a> {
    fn new(
        maps: &Maps,
        nat: &NatTable,
        record: &'a NatRecord,
        (backend, service): (LocalBackend, Service),
        now: Time,
    ) -> Self {
        let (flow, size) = (record.flow(), nat.size());
        let Translation { source, source_port, backend_port, .. } = record.translation;
        let ports = Ports::new(backend_port, source_port);
        let reply = Flow { client: backend.address.ip.into(), vip: source, ports, protocol: flow.protocol };
        let flow_hash = if service.per_packet() {
            size.hash_with(&maps.secret, &flow, backend.id)
        } else {
            FlowHash::new(&maps.secret, &flow, size.buckets())
        };
        let reply_hash = FlowHash::new(&maps.secret, &reply, size.buckets());
        Self { record, backend, service, flow_hash, reply_hash, now }
    }

    /// The state that it gives a claimed record.
    fn state_in(&self, claimed: RecordState) -> RecordState {
        let opened = claimed.opened(self.backend.id, self.record.flow().protocol, self.service, self.now);
        opened.with_progress(self.record.progress, self.service, self.record.age.last_packet(self.now))
    }

    fn is_news(&self) -> bool {
        self.record.flags.has(Flags::NEWS)
    }

    fn order(&self, ours: RecordState) -> Order {
        Order::of(self.record.age, age_of_record(ours, self.service, self.now), self.is_news())
    }

    /// Whether it takes the place of another flow's record that has the same client's ports, or the same backend's.
    fn supersedes(&self, ours: RecordState) -> bool {
        let has_ended =
            |state: RecordState| state.0.is_closed() && !state.may_go_on() || state.is_free(self.now);
        match self.order(ours) {
            _ if has_ended(self.state_in(RecordState::zeroed())) => ours.is_free(self.now),
            _ if has_ended(ours) => true,
            Order::Same => self.is_news() || ours.0.state() == State::HalfOpen,
            order => order == Order::Later,
        }
    }
}

impl Copier {
    pub(super) fn import_nat(
        &mut self,
        records: &[NatRecord],
        find: impl Fn(u16) -> Option<(LocalBackend, Service)>,
        mut way_back: impl FnMut(IpAddr, (Mac, u16)) -> Option<ReturnPath>,
        now: Time,
        imported: &mut Imported,
    ) {
        let maps = Arc::clone(&self.maps);
        for records in records.chunks(PREFETCHED) {
            let Some((nat, told)) = &mut self.nat else {
                imported
                    .unknown
                    .extend(records.iter().filter(|it| !it.progress.has_ending()).map(|it| it.backend));
                continue;
            };
            let arrive = |at: usize| {
                let record = records.get(at)?;
                let found = find(record.backend).filter(|(_, service)| service.translates())?;
                let arrival = Arrival::new(&maps, nat, record, found, now);
                nat.prefetch(arrival.flow_hash, arrival.reply_hash);
                crate::mapped::prefetch(&told.0[nat.home(arrival.reply_hash)]);
                Some(arrival)
            };
            let arrivals: [_; PREFETCHED] = std::array::from_fn(arrive);
            let mut table = Table { maps: &maps, nat, told, outdone: Vec::new() };
            for (record, arrival) in records.iter().zip(arrivals) {
                let Some(arrival) = arrival else {
                    imported.unknown.extend(Some(record.backend).filter(|_| !record.progress.has_ending()));
                    continue;
                };
                let mut path =
                    || way_back(record.translation.client.into(), (Mac(record.last_hop), record.vlan));
                imported.count(arrival.state_in(RecordState::zeroed()).may_go_on(), || {
                    table.enter(&arrival, &mut path)
                });
            }
            for place in table.outdone {
                self.export_news_of_record(place, now, &mut imported.answer);
            }
        }
    }
}

struct Table<'a> {
    maps: &'a Maps,
    nat: &'a NatTable,
    told: &'a mut Told,
    /// The places of the records that have come further than the peer knows.
    outdone: Vec<usize>,
}

impl Table<'_> {
    fn enter(&mut self, arrival: &Arrival, way_back: &mut impl FnMut() -> Option<ReturnPath>) -> Entered {
        let (nat, flow) = (self.nat, arrival.record.flow());
        let is_of_flow = |&(place, state): &(usize, RecordState)| {
            nat.flow(place, state) == flow
                && (!arrival.service.per_packet() || state.0.backend() == arrival.backend.id)
        };
        let of_backend = self.holder_of_port(arrival, None);
        if let Some((place, state)) =
            of_backend.filter(|it| is_of_flow(it) && it.1.0.backend() == arrival.backend.id)
        {
            let is_current =
                || nat.indexed(arrival.flow_hash).find(is_of_flow).is_some_and(|it| it.0 == place);
            // The client's packets no longer find a record that has ended, so one that goes on again is entered anew.
            if !arrival.supersedes(state) || is_current() {
                return self.merge(arrival, place, state);
            }
        }
        if arrival.state_in(RecordState::zeroed()).is_free(arrival.now) {
            return Entered::Done;
        }
        let of_client = nat.indexed(arrival.flow_hash).find(is_of_flow).filter(|&it| Some(it) != of_backend);
        if of_backend.iter().chain(&of_client).any(|&(_, ours)| !arrival.supersedes(ours)) {
            return Entered::Done;
        }
        let is_given_up = of_backend.is_none_or(|(place, ours)| nat.replace(place, ours, ours.freed()))
            && of_client.is_none_or(|(place, ours)| nat.replace(place, ours, ours.abandoned(arrival.now)));
        if !is_given_up {
            return Entered::Raced;
        }
        let Some(return_path) = way_back() else { return Entered::NoRoom };
        self.insert(arrival, return_path, of_client.map(|(place, _)| place))
    }

    /// The record that the backend's packets of this flow would find.
    fn holder_of_port(&self, arrival: &Arrival, besides: Option<usize>) -> Option<(usize, RecordState)> {
        let (nat, theirs) = (self.nat, arrival.record.translation);
        let has_port = |&(place, state): &(usize, RecordState)| {
            if Some(place) == besides
                || !state.is_in_use()
                || state.0.protocol() != arrival.record.flow().protocol
            {
                return false;
            }
            let ours = nat.translation(place);
            (ours.source_port, ours.backend_port, ours.source)
                == (theirs.source_port, theirs.backend_port, theirs.source)
                && self.maps.backend_labels.get(state.0.backend().index()).address().ip
                    == arrival.backend.address.ip
        };
        let home = nat.home(arrival.reply_hash);
        std::iter::once((home, nat.state(home))).chain(nat.indexed(arrival.reply_hash)).find(has_port)
    }

    /// For the same flow with the same port. Each of its directions may pass through another node.
    fn merge(&mut self, arrival: &Arrival, place: usize, ours: RecordState) -> Entered {
        let (NatRecord { progress, age, expected, .. }, order) = (*arrival.record, arrival.order(ours));
        let with = |progress| ours.with_progress(progress, arrival.service, age.last_packet(arrival.now));
        let (theirs, joined) = (with(progress), with(progress.joined(ours.progress())));
        let new = match order {
            Order::Earlier => ours,
            _ if arrival.record.flags.has(Flags::OPENED) => theirs,
            Order::Later if ours.0.is_closed() => theirs,
            Order::Same if arrival.is_news() => joined,
            Order::Same if ours.0.is_closed() || joined.progress() == ours.progress() => ours,
            Order::Later | Order::Same => joined,
        };
        if new != ours && !self.nat.replace(place, ours, new) {
            return Entered::Raced;
        }
        if order == Order::Later {
            self.nat.outdate(place, expected);
        }
        self.told.0[place] = theirs.0;
        if new == joined && joined.progress() != progress {
            self.outdone.push(place);
        }
        Entered::Done
    }

    fn insert(&mut self, arrival: &Arrival, return_path: ReturnPath, superseded: Option<usize>) -> Entered {
        let (nat, now, &NatRecord { translation, expected, .. }) = (self.nat, arrival.now, arrival.record);
        let Some((place, claimed)) = nat.claim(arrival.reply_hash, now) else { return Entered::NoRoom };
        let state = arrival.state_in(claimed);
        nat.publish(place, &Record { state, translation, return_path, expected });
        let leads = |side, superseded| nat.lead_to((place, state), side, superseded, now);
        let outcome =
            if place != nat.home(arrival.reply_hash) && !leads((arrival.reply_hash, Side::Backend), None) {
                Entered::NoRoom
            } else if self.holder_of_port(arrival, Some(place)).is_some() {
                // A packet has taken the port meanwhile.
                Entered::Raced
            } else if leads((arrival.flow_hash, Side::Client), superseded) {
                self.told.0[place] = state.0;
                return Entered::Done;
            } else {
                Entered::NoRoom
            };
        nat.withdraw(place, state);
        outcome
    }
}

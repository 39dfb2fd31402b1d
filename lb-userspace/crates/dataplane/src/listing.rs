//! Lists the flows in the flow table and in the NAT table.

use std::net::SocketAddr;

use lb_common::backend::BackendId;
use lb_common::clock::{Seconds, Time};
use lb_common::entry::{Entry, LINGER, State};
use lb_common::flow::{Flow, FlowHasher};
use lb_common::rules::{is_idle, is_live};
use lb_common::service::Service;
use lb_common::tracking::EntryIndex;

use super::timeout_raises::TimeoutRaises;
use super::{Maps, vip_map};

#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub struct ListedFlow {
    /// Outside NAT, a flow to a wide prefix has that prefix's first address for its VIP.
    pub flow: Flow,
    pub is_vip_known: bool,
    pub entry: Entry,
    pub is_live: bool,
    /// Whether a node that has never seen it would send it to the same backend.
    pub follows_table: bool,
    /// Whether its slot's history names its backend.
    pub has_second_chance: bool,
    pub nat_source: Option<SocketAddr>,
    /// The time since its last packet. Outside NAT only the client's count. Past two days it is rounded down to one.
    pub silence: Seconds,
    pub(super) place: Place,
}

#[derive(Clone, Copy)]
pub(super) enum Place {
    Entry(EntryIndex),
    Record(usize),
}

impl Maps {
    /// An entry has only its deadline, which its last packet set.
    fn silence(&self, entry: Entry, service: Service, raises: &TimeoutRaises, now: Time) -> Seconds {
        let timeout = match entry.state() {
            State::Established => service.idle_timeout(entry.protocol()),
            State::Closing | State::RESET if !service.translates() => {
                self.backends.get(entry.backend().index()).close_timeout()
            }
            _ => LINGER,
        };
        let last = entry.deadline().before(timeout);
        // It lies ahead if another CPU is a second on, or if the timeout has been lowered since.
        let seeming = if last.since(now) <= Entry::MAX_AHEAD { Seconds(0) } else { now.since(last) };
        match self.backends.get(entry.backend().index()).service() {
            Some(id) if entry.state() == State::Established => raises.correct(id, entry.protocol(), seeming),
            _ => seeming,
        }
    }

    /// Calls `each` with the live and idle flows of the wanted backends, until it returns false.
    pub fn list_flows(
        &self,
        now: Time,
        is_wanted: impl Fn(BackendId) -> bool,
        mut each: impl FnMut(ListedFlow) -> bool,
    ) {
        self.replay_queues(now);
        let (vip_map, raises) = (self.vip_map(), self.timeout_raises.lock().clone());
        let vips = vip_map::addresses(vip_map::vips(&vip_map));
        let service_of = |entry: Entry, translates: bool| {
            let service =
                Some(entry.backend()).filter(|&id| is_wanted(id)).and_then(|id| self.service_of(id))?;
            let is_listed = is_live(entry, service, now) || is_idle(entry, now);
            (is_listed && service.tracked() && service.translates() == translates).then_some(service)
        };
        let tracked = self.flows.entries().filter_map(|found| {
            let entry = found.entry;
            let service = service_of(entry, false)?;
            let (silence, place) = (self.silence(entry, service, &raises, now), Place::Entry(found.index));
            let vips = vips.get(&self.backends.get(entry.backend().index()).service()?)?;
            let Some(flow) = self.flows.flow(&self.secret, found, &vips.each) else {
                let flow = vips.nearest_flow(self.flows.client(found.index), entry.protocol())?;
                let is_live = is_live(entry, service, now);
                return Some(ListedFlow {
                    flow,
                    is_vip_known: false,
                    entry,
                    is_live,
                    follows_table: false,
                    has_second_chance: false,
                    nat_source: None,
                    silence,
                    place,
                });
            };
            let slot = vip_map.slot_key.slot(&flow, service.by_client());
            let owner = self.owner(service, slot);
            let follows_table = owner.is_some_and(|owner| owner.backend() == entry.backend());
            let names_it =
                |index| self.history(index).of_slot(slot.index()).owners().any(|it| it == entry.backend());
            let has_second_chance = service.has_second_chance()
                && self.path_of(entry.backend()).history.checked_sub(1).is_some_and(names_it);
            Some(ListedFlow {
                flow,
                is_vip_known: true,
                entry,
                has_second_chance,
                is_live: is_live(entry, service, now),
                follows_table,
                nat_source: None,
                silence,
                place,
            })
        });
        let nat = self.nat();
        let translated = nat.iter().flat_map(|nat| {
            nat.in_use().filter_map(|(place, state)| {
                let (service, translation) = (service_of(state.0, true)?, nat.translation(place));
                Some(ListedFlow {
                    flow: nat.flow(place, state),
                    is_vip_known: true,
                    entry: state.0,
                    is_live: is_live(state.0, service, now),
                    follows_table: false,
                    has_second_chance: false,
                    nat_source: Some(SocketAddr::new(translation.source.into(), translation.source_port)),
                    silence: self.silence(state.0, service, &raises, now),
                    place: Place::Record(place),
                })
            })
        });
        tracked.chain(translated).all(&mut each);
    }
}

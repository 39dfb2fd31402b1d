//! Answers questions from the maps themselves, so the answers are what the data path does.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;

use lb_common::backend::BackendId;
use lb_common::bucket::Client;
use lb_common::clock::Time;
use lb_common::entry::Entry;
use lb_common::flow::{Flow, FlowHasher, Protocol};
use lb_common::path::Path;
use lb_common::rules::{Arrival, FlowDecision, FlowEvent};
use lb_common::service::{Service, ServiceId, TableIndex};
use lb_common::table::{Owner, Slot};
use lb_common::tracking::Entries;
use lb_model::config::BackendAddress;
use lb_table::Table;

use super::tables::Owners;
use super::{Maps, vip_map};

/// Where the next packet of a flow goes.
pub struct Explanation {
    pub service: ServiceId,
    pub slot: Slot,
    /// Where the lookup table sends it.
    pub owner: Option<BackendAddress>,
    /// The flow's entry with its backend, and what the next packet does with it.
    pub tracked: Option<(Entry, BackendAddress, FlowDecision)>,
    pub nat_source: Option<SocketAddr>,
    /// The backend that persistence returns its client to.
    pub remembered: Option<BackendAddress>,
}

impl Maps {
    /// Who owns this slot. None if the service has no table.
    pub(super) fn owner(&self, service: Service, slot: Slot) -> Option<Owner> {
        self.owner_in(service.table()?, slot)
    }

    pub(super) fn owner_in(&self, table: TableIndex, slot: Slot) -> Option<Owner> {
        if usize::from(table.0) >= self.tables.len() {
            return None;
        }
        let word = self.tables.words(table.0.into())[slot.index() / 4].load(Ordering::Relaxed);
        Some(bytemuck::cast::<_, [Owner; 4]>(word)[slot.index() % 4])
    }

    pub fn table(&self, service: ServiceId) -> Table {
        let owners = self.services.get(service.index()).table().and_then(|place| Owners::read(self, place));
        owners.map(|owners| owners.to_table(self)).unwrap_or_default()
    }

    /// None if no service takes the flow.
    pub fn explain(&self, flow: &Flow, now: Time) -> Option<Explanation> {
        self.replay_queues(now);
        let vip_map = self.vip_map();
        let vip_entry = vip_map.entry(vip_map::version(IpAddr::from(flow.vip)), &flow.vip)?;
        let id = vip_map
            .service(vip_entry, flow.protocol, flow.ports.service())
            .filter(|id| id.index() < self.services.len())?;
        let service = self.services.get(id.index());
        let slot = vip_map.slot_key.slot(flow, service.by_client());
        let address = |backend: BackendId| self.backend_labels.get(backend.index()).address();
        let event = if flow.protocol == Protocol::Tcp { FlowEvent::ACK } else { FlowEvent::DATAGRAM };
        let translated = self.nat().filter(|_| service.translates()).and_then(|nat| {
            let (place, state) = nat.find(&self.secret, flow)?;
            let translation = nat.translation(place);
            Some((state.0, SocketAddr::new(translation.source.into(), translation.source_port)))
        });
        let found = self
            .flows
            .find(&self.flows.hash(&self.secret, flow))
            .filter(|found| self.flows.belongs_to(found.index, &Client::of(flow)));
        let found = if service.tracked() && !service.translates() { found } else { None };
        let tracked = found.map(|found| found.entry).or(translated.map(|(entry, _)| entry)).map(|entry| {
            let decision =
                Arrival { id, service, event, now }.decide(entry, self.backends.get(entry.backend().index()));
            (entry, address(entry.backend()), decision)
        });
        let owner = self.owner(service, slot).map(|owner| address(owner.backend()));
        Some(Explanation {
            service: id,
            slot,
            owner,
            tracked,
            remembered: self.clients(now).and_then(|it| it.backend_of(id, &flow.client)).map(address),
            nat_source: translated.map(|(_, source)| source),
        })
    }

    pub fn path_of(&self, backend: BackendId) -> Path {
        self.paths.get(self.backends.get(backend.index()).path_index(backend))
    }
}

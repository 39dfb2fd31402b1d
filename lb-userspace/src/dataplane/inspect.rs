//! Answers questions from the maps themselves, so the answers are what the data path does.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;

use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::clock::Time;
use lb_common::counters::{DropReason, Traffic};
use lb_common::entry::Entry;
use lb_common::flow::{Flow, Protocol};
use lb_common::path::Path;
use lb_common::rules::{Occasion, Ruling, Signal};
use lb_common::service::{ServiceId, TablePlace};
use lb_common::table::{Owner, Slot};

use super::tables::Owners;
use super::{Maps, catalog};
use crate::config::BackendAddress;
use crate::table::Table;

/// Where the next packet of a flow goes.
pub struct Explanation {
    pub service: ServiceId,
    pub slot: Slot,
    /// Where the lookup table sends it.
    pub owner: Option<BackendAddress>,
    /// The flow's entry with its backend, and what the next packet does with it.
    pub tracked: Option<(Entry, BackendAddress, Ruling)>,
    pub nat_source: Option<SocketAddr>,
}

/// The counters that belong to no backend.
pub struct Totals {
    pub drops: Vec<(DropReason, u64)>,
    pub untracked: u64,
    pub skipped_syns: u64,
}

impl Maps {
    pub fn owner(&self, place: TablePlace, slot: Slot) -> Option<Owner> {
        (usize::from(place.0) < self.tables.len()).then(|| {
            let word = self.tables.words(place.0.into())[slot.index() / 4].load(Ordering::Relaxed);
            bytemuck::cast::<_, [Owner; 4]>(word)[slot.index() % 4]
        })
    }

    pub fn table(&self, service: ServiceId) -> Table {
        let owners = self.services.get(service.index()).table().and_then(|place| Owners::read(self, place));
        owners.map(|owners| owners.to_table(self)).unwrap_or_default()
    }

    /// None if no service takes the flow.
    pub fn explain(&self, flow: &Flow, now: Time) -> Option<Explanation> {
        let catalog = self.catalog();
        let cell = catalog.cell(catalog::version(IpAddr::from(flow.vip)), &flow.vip)?;
        let id = catalog
            .service(cell, flow.protocol, flow.ports.service())
            .filter(|id| id.index() < self.services.len())?;
        let service = self.services.get(id.index());
        let slot = catalog.slot_key.slot(flow, service.by_client());
        let address = |backend: BackendId| self.backend_labels.get(backend.index()).address();
        let signal = if flow.protocol == Protocol::Tcp { Signal::Segment } else { Signal::Datagram };
        let translated = self.nat().filter(|_| service.translates()).and_then(|nat| {
            let (place, progress) = nat.find(&self.secret, flow)?;
            let translation = nat.translation(place);
            Some((progress.0, SocketAddr::new(translation.source.into(), translation.source_port)))
        });
        let found = self
            .flows
            .find(&self.flows.home(&self.secret, flow))
            .filter(|_| service.tracked() && !service.translates());
        let tracked = found.map(|(_, entry)| entry).or(translated.map(|(entry, _)| entry)).map(|entry| {
            let ruling =
                Occasion { id, service, signal, now }.rule(entry, self.backends.get(entry.backend().index()));
            (entry, address(entry.backend()), ruling)
        });
        let owner =
            service.table().and_then(|place| self.owner(place, slot)).map(|owner| address(owner.backend()));
        Some(Explanation {
            service: id,
            slot,
            owner,
            tracked,
            nat_source: translated.map(|(_, source)| source),
        })
    }

    pub fn path_of(&self, backend: BackendId) -> Path {
        self.paths.get(self.backends.get(backend.index()).path_index(backend))
    }

    pub fn traffic_of(&self, backend: BackendId) -> Traffic {
        let per_cpu = (0..self.cpus.len()).map(|cpu| self.traffic.get(cpu * MAX_BACKENDS + backend.index()));
        per_cpu.fold(Traffic::default(), |sum, one| Traffic {
            packets: sum.packets.wrapping_add(one.packets),
            bytes: sum.bytes.wrapping_add(one.bytes),
            new_flows: sum.new_flows.wrapping_add(one.new_flows),
        })
    }

    pub fn totals(&self) -> Totals {
        let cpus: Vec<_> = (0..self.cpus.len()).map(|cpu| self.cpus.get(cpu)).collect();
        let sum = |counter: &dyn Fn(&lb_common::counters::Cpu) -> u64| {
            cpus.iter().map(counter).fold(0, u64::wrapping_add)
        };
        Totals {
            drops: DropReason::ALL
                .iter()
                .map(|&reason| (reason, sum(&|cpu| cpu.drops[reason as usize])))
                .collect(),
            untracked: sum(&|cpu| cpu.untracked),
            skipped_syns: sum(&|cpu| cpu.skipped_syns),
        }
    }
}

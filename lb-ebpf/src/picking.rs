//! Picks a backend for a new flow.

use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::directory::Catalog;
use lb_common::flow::Flow;
use lb_common::load::{self, STEPS};
use lb_common::service::{Service, ServiceId};
use lb_common::table::{Owner, Slot};

use crate::maps;
use crate::shared::{opaque, read_once};

#[inline(always)]
fn owner_of(slot: Slot, service: Service) -> Result<Owner, DropReason> {
    let table = maps::table(service.table().ok_or(DropReason::NoBackend)?)?;
    table.owners.get(opaque(slot.index())).map(read_once).ok_or(DropReason::MapFault)
}

#[inline(always)]
pub fn owner(flow: &Flow, service: Service, catalog: &Catalog) -> Result<Owner, DropReason> {
    owner_of(catalog.slot_key.slot(flow, service.by_client()), service)
}

/// The slot's owner, or with `max_load` the first after it that has room.
#[inline(always)]
pub fn within_bounds(flow: &Flow, id: ServiceId, service: Service, owner: BackendId) -> BackendId {
    if !service.is_bounded() {
        return owner;
    }
    BackendId::from_low_bits(first_with_room(flow, id, service, owner.index() as u32).into())
}

#[inline(never)]
fn first_with_room(flow: &Flow, id: ServiceId, service: Service, owner: u32) -> u32 {
    let search = || {
        let mut slot = maps::catalog(maps::directory()?).slot_key.slot(flow, service.by_client());
        let total = maps::load(load::of_service(id))?.flows.get();
        for _ in 0..opaque(STEPS as usize) {
            let backend = owner_of(slot, service)?.backend();
            let load = maps::load(load::of_backend(backend))?;
            if load::has_room(load.flows.get(), load.quota.get(), total) {
                return maps::forget(backend.index() as u32);
            }
            slot = slot.next();
        }
        Ok(owner)
    };
    search().unwrap_or(owner)
}

/// Counts a flow that has started.
#[inline(always)]
pub fn count(id: ServiceId, service: Service, backend: BackendId) {
    if service.is_bounded()
        && let (Ok(own), Ok(all)) = (maps::load(load::of_backend(backend)), maps::load(load::of_service(id)))
    {
        own.flows.increment();
        all.flows.increment();
    }
}

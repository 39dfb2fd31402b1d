//! The flow counts of services that pick or have `max_load`.

use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::entry::Entry;
use lb_common::load::{self, Load, STEPS};
use lb_common::service::{Service, ServiceId};
use lb_common::symbol::Symbol;
use lb_common::table::Slot;

use super::slots;
use crate::bpf::hint::{greater, opaque};
use crate::bpf::link::Array;
use crate::bpf::pointer::field;

type Loads = Array<Load, { Symbol::Loads.mark() }>;

/// The backend for a new flow: the slot's `owner`, or with `max_load` the first after it that has room.
#[inline(always)]
pub fn pick(id: ServiceId, service: Service, slot: Slot, owner: BackendId) -> BackendId {
    if service.is_bounded() {
        BackendId::from_low_bits(within_bound(id, service, slot, owner).index() as u64)
    } else {
        owner
    }
}

/// As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn within_bound(id: ServiceId, service: Service, slot: Slot, owner: BackendId) -> BackendId {
    first_with_room(id, service, slot).unwrap_or(owner)
}

#[inline(always)]
fn first_with_room(id: ServiceId, service: Service, mut slot: Slot) -> Result<BackendId, DropReason> {
    let total = field!(Loads::get(load::of_service(id) as u32)?, flows).load();
    for _ in 0..opaque(STEPS as usize) {
        let backend = slots::owner(service, slot)?.backend();
        let load = Loads::get(load::of_backend(backend) as u32)?;
        if load::has_room(field!(load, flows).load(), field!(load, quota).load(), total) {
            return Ok(backend);
        }
        slot = slot.next();
    }
    Err(DropReason::NoBackend)
}

/// A backend's flows, as far as they have been counted.
#[inline(always)]
pub fn of(backend: BackendId) -> u64 {
    let flows = Loads::get(load::of_backend(backend) as u32).map_or(0, |load| field!(load, flows).load());
    greater(flows as usize, 0) as u64
}

/// Counts a flow that has started.
#[inline(always)]
pub fn count(id: ServiceId, service: Service, backend: BackendId) {
    if service.places_anywhere() {
        add(load::of_backend(backend), 1);
        if service.is_bounded() {
            add(load::of_service(id), 1);
        }
    }
}

/// Follows a flow that closes, or opens again, in a service that picks.
#[inline(always)]
pub fn follow(old: Entry, new: Entry) {
    if old.is_closed() != new.is_closed() {
        add(load::of_backend(old.backend()), if new.is_closed() { -1 } else { 1 });
    }
}

#[inline(always)]
fn add(index: usize, amount: i64) {
    if let Ok(load) = Loads::get(index as u32) {
        field!(load, flows).add_atomically(amount as u64);
    }
}

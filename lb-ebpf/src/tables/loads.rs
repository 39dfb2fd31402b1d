//! The flow counts of services with `max_load`.

use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::load::{self, Load, STEPS};
use lb_common::service::{Service, ServiceId};
use lb_common::symbol::Symbol;
use lb_common::table::Slot;

use super::slots;
use crate::bpf::hint::opaque;
use crate::bpf::link::Array;
use crate::bpf::pointer::field;

type Loads = Array<Load, { Symbol::Loads.mark() }>;

/// The backend for a new flow: the slot's `owner`, or with `max_load` the first after it that has room.
#[inline(always)]
pub fn pick(id: ServiceId, service: Service, slot: Slot, owner: BackendId) -> BackendId {
    if service.is_bounded() { first_with_room(id, service, slot).unwrap_or(owner) } else { owner }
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

/// Counts a flow that has started.
#[inline(always)]
pub fn count(id: ServiceId, service: Service, backend: BackendId) {
    let count =
        |index: usize| Loads::get(index as u32).map(|load| field!(load, flows).increment_atomically());
    if service.is_bounded() {
        count(load::of_backend(backend)).and_then(|()| count(load::of_service(id))).ok();
    }
}

//! Each service's drops on this CPU.

use lb_common::counters::{ServiceDrops, service_drop_counter};
use lb_common::service::ServiceId;
use lb_common::symbol::Symbol;

use crate::bpf::helpers;
use crate::bpf::hint::opaque;
use crate::bpf::link::Array;

type Drops = Array<ServiceDrops, { Symbol::ServiceDrops.mark() }>;

#[inline(always)]
pub fn count(service: ServiceId, reason: usize) {
    if let Ok(drops) = Drops::get(helpers::cpu_number()) {
        drops.at(opaque(service.index())).at(opaque(service_drop_counter(reason))).add(1);
    }
}

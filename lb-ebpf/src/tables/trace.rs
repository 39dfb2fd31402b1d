//! The maps of `lb trace`.

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::symbol::Symbol;
use lb_common::trace::{Draft, Filter, Record, SNAP_LEN};

use crate::bpf::hint::opaque;
use crate::bpf::link::{Array, Ring, Value};
use crate::bpf::pointer::{Ptr, field};

type TraceFilter = Value<Filter, { Symbol::TraceFilter.mark() }>;

/// This CPU's.
#[inline(always)]
pub fn draft() -> Result<Ptr<Draft>, DropReason> {
    Array::<Draft, { Symbol::TraceDraft.mark() }>::get(0)
}

#[inline(always)]
pub fn is_wanted(client: &Address, service: u32, backend: u32) -> bool {
    let filter = TraceFilter::get();
    let (network, mask) =
        (field!(filter, network).address().halves(), field!(filter, mask).address().halves());
    let differs = |n: usize| (client.halves()[n] ^ network[n]) & mask[n];
    differs(0) | differs(1) == 0
        && field!(filter, services).get(service as usize).is_some_and(|flag| flag.load() == 1)
        && field!(filter, backends).get(backend as usize).is_some_and(|flag| flag.load() == 1)
}

/// The packets a second that each CPU may report.
#[inline(always)]
pub fn rate() -> u32 {
    field!(TraceFilter::get(), rate).load() as u32
}

/// Sends the record with its frame. False if the ring is full.
#[inline(always)]
pub fn send(draft: Ptr<Draft>) -> bool {
    let len = opaque(field!(draft, record.len).read() as usize).min(SNAP_LEN);
    Ring::<{ Symbol::TraceRing.mark() }>::send(field!(draft, record), size_of::<Record>() + len)
}

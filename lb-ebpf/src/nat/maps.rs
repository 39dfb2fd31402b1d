//! NAT's maps. Without a service that needs them they have one entry each, and the verifier removes all of NAT.

use aya_ebpf::Global;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use lb_common::bucket::WAYS;
use lb_common::nat::{Pointer, Progress, Record, RecordCount, Sources, Trail, Translation, WayBack};

use crate::maps::{Found, find};
use crate::shared::Shared;

#[repr(C)]
pub struct SharedRecord {
    pub progress: Shared<Progress>,
    pub translation: Shared<Translation>,
    pub way_back: Shared<WayBack>,
    pub expected: Shared<u32>,
}
const _: () = assert!(size_of::<SharedRecord>() == size_of::<Record>());

#[map]
static NAT_RECORDS: Array<SharedRecord> = Array::with_max_entries(1, 0);
#[map]
static NAT_INDEX: Array<[Shared<Pointer>; WAYS]> = Array::with_max_entries(1, 0);
#[map]
static NAT_TRAILS: Array<Shared<Trail>> = Array::with_max_entries(1, 0);
#[map]
static NAT_SOURCES: Array<Sources> = Array::with_max_entries(1, 0);
#[unsafe(no_mangle)]
static NAT_RECORD_COUNT: Global<u32> = Global::new(0);

#[inline(always)]
pub fn size() -> RecordCount {
    RecordCount(NAT_RECORD_COUNT.load())
}

#[inline(always)]
pub fn is_on() -> bool {
    size().0 != 0
}

#[inline(always)]
pub fn record(place: u32) -> Found<SharedRecord> {
    find(&NAT_RECORDS, place as usize)
}

/// By its bucket times `WAYS`, plus its way.
#[inline(always)]
pub fn pointer(seat: u32) -> Found<Shared<Pointer>> {
    Ok(&find(&NAT_INDEX, seat as usize / WAYS)?[crate::shared::opaque(seat as usize) % WAYS])
}

#[inline(always)]
pub fn trail(index: usize) -> Found<Shared<Trail>> {
    find(&NAT_TRAILS, index)
}

#[inline(always)]
pub fn sources(is_ipv4: bool) -> Found<Sources> {
    find(&NAT_SOURCES, usize::from(!is_ipv4))
}

//! The maps and load-time constants. All maps are arrays, whose lookups the verifier inlines.
//!
//! The daemon creates and sizes them, so the lengths given here are never used.

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::{bpf_get_smp_processor_id, bpf_jiffies64};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use lb_common::backend::{Backend, BackendId, MAX_BACKENDS};
use lb_common::bucket::{BucketCount, Client, WAYS};
use lb_common::clock::{JiffyLength, Time};
use lb_common::counters::{Cpu, DropReason, Traffic};
use lb_common::directory::{Catalog, Directory};
use lb_common::entry::Entry;
use lb_common::path::Path;
use lb_common::service::{Service, ServiceId, TablePlace};
use lb_common::table::Table;

use crate::shared::{Shared, read_once};

#[map]
static DIRECTORY: Array<Directory> = Array::with_max_entries(1, 0);
#[map]
static SERVICES: Array<Service> = Array::with_max_entries(1, 0);
#[map]
static TABLES: Array<Table> = Array::with_max_entries(1, 0);
#[map]
static BACKENDS: Array<Backend> = Array::with_max_entries(1, 0);
#[map]
static PATHS: Array<Path> = Array::with_max_entries(1, 0);
#[map]
static FLOWS: Array<[Shared<Entry>; WAYS]> = Array::with_max_entries(1, 0);
#[map]
static CLIENTS: Array<[Shared<Client>; WAYS]> = Array::with_max_entries(1, 0);
#[map]
static OLD_FLOWS: Array<[Shared<Entry>; WAYS]> = Array::with_max_entries(1, 0);
#[map]
static OLD_CLIENTS: Array<[Shared<Client>; WAYS]> = Array::with_max_entries(1, 0);
#[map]
static TRAFFIC: Array<Traffic> = Array::with_max_entries(1, 0);
#[map]
static CPUS: Array<Cpu> = Array::with_max_entries(1, 0);

#[unsafe(no_mangle)]
static JIFFY_LENGTH: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static BUCKET_COUNT: Global<u32> = Global::new(0);
/// Zero, except while the flows move out of a table of another size.
#[unsafe(no_mangle)]
static OLD_BUCKET_COUNT: Global<u32> = Global::new(0);

type Found<T> = Result<&'static T, DropReason>;

#[inline(always)]
fn find<T>(map: &'static Array<T>, index: usize) -> Found<T> {
    map.get(index as u32).ok_or(DropReason::MapFault)
}

#[inline(always)]
pub fn now() -> Time {
    // SAFETY: the helper takes nothing.
    JiffyLength(JIFFY_LENGTH.load()).time(unsafe { bpf_jiffies64() })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FlowTable {
    Current,
    Old,
}

impl FlowTable {
    #[inline(always)]
    pub fn size(self) -> BucketCount {
        BucketCount(if self == Self::Old { OLD_BUCKET_COUNT.load() } else { BUCKET_COUNT.load() })
    }

    #[inline(always)]
    pub fn bucket(self, index: u32) -> Found<[Shared<Entry>; WAYS]> {
        find(if self == Self::Old { &OLD_FLOWS } else { &FLOWS }, index as usize)
    }

    #[inline(always)]
    pub fn clients(self, index: u32) -> Found<[Shared<Client>; WAYS]> {
        find(if self == Self::Old { &OLD_CLIENTS } else { &CLIENTS }, index as usize)
    }
}

#[inline(always)]
pub fn directory() -> Option<&'static Directory> {
    DIRECTORY.get(0)
}

#[inline(always)]
pub fn catalog(directory: &Directory) -> &Catalog {
    &directory.catalogs[read_once(&directory.side) as usize & 1]
}

#[inline(always)]
pub fn service(id: ServiceId) -> Result<Service, DropReason> {
    find(&SERVICES, id.index()).map(read_once)
}

#[inline(always)]
pub fn table(place: TablePlace) -> Found<Table> {
    find(&TABLES, place.0.into())
}

#[inline(always)]
pub fn backend(id: BackendId) -> Result<Backend, DropReason> {
    find(&BACKENDS, id.index()).map(read_once)
}

#[inline(always)]
pub fn path(id: BackendId, backend: Backend) -> Found<Path> {
    find(&PATHS, backend.path_index(id))
}

#[inline(always)]
fn cpu_number() -> u32 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_get_smp_processor_id() }
}

#[inline(always)]
fn with_own<T, R>(map: &Array<T>, index: u32, change: impl FnOnce(&mut T) -> R) -> Option<R> {
    // SAFETY: the index is this CPU's, XDP programs do not nest, and the borrow ends with the closure.
    map.get_ptr_mut(index).map(|value| change(unsafe { &mut *value }))
}

#[inline(always)]
pub fn with_cpu<R>(change: impl FnOnce(&mut Cpu) -> R) -> Option<R> {
    with_own(&CPUS, cpu_number(), change)
}

#[inline(always)]
pub fn with_traffic(backend: BackendId, change: impl FnOnce(&mut Traffic)) {
    with_own(&TRAFFIC, cpu_number() * MAX_BACKENDS as u32 + backend.index() as u32, change);
}

#[inline(always)]
pub fn count_drop(reason: DropReason) {
    with_cpu(|cpu| cpu.drops[reason as usize] += 1);
}

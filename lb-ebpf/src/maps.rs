//! The maps and load-time constants. The common packet meets only arrays, most of them by their address.
//!
//! The daemon creates and sizes the pinned ones, so their lengths here are never used.

use core::arch::asm;

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::{bpf_get_smp_processor_id, bpf_jiffies64, bpf_ringbuf_output};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use lb_common::backend::{Backend, BackendId, MAX_BACKENDS};
use lb_common::bucket::{BucketCount, Client, WAYS};
use lb_common::chance::History;
use lb_common::clock::{JiffyLength, Moment, Time};
use lb_common::counters::{Cpu, DropReason, Traffic};
use lb_common::direct::Direct;
use lb_common::directory::{Catalog, Directory};
use lb_common::entry::Entry;
use lb_common::path::Path;
use lb_common::service::{SERVICE_IDS, Service, ServiceId, TablePlace};
use lb_common::slow_path::MAX_LEN;
use lb_common::table::Table;

use crate::chances::Chances;
use crate::choice::Choice;
use crate::frame::Frame;
use crate::ipv6::Walk;
use crate::nat::Work;
use crate::shared::{Own, Shared, opaque, read_once};
use crate::unusual::Unusual;

#[map]
static CLIENTS: Array<[Shared<Client>; WAYS]> = Array::with_max_entries(1, 0);

#[map]
static OLD_CLIENTS: Array<[Shared<Client>; WAYS]> = Array::with_max_entries(1, 0);
#[map]
static TRAFFIC: Array<Own<Traffic>> = Array::with_max_entries(1, 0);
#[map]
static CPUS: Array<Own<Cpu>> = Array::with_max_entries(1, 0);
#[map]
static FRAGMENTS: Array<Shared<Entry>> = Array::with_max_entries(1, 0);
#[map]
static LOADS: Array<SharedLoad> = Array::with_max_entries(1, 0);

#[map]
static HISTORIES: Array<History> = Array::with_max_entries(1, 0);

// These two belong to one loaded program, and are not pinned.
#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);
#[map]
static SLOW_PATH: RingBuf = RingBuf::with_byte_size(1 << 20, 0);

#[unsafe(no_mangle)]
static JIFFY_LENGTH: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static BUCKET_COUNT: Global<u32> = Global::new(0);
#[unsafe(no_mangle)]
static TABLE_COUNT: Global<u32> = Global::new(0);
/// Zero, except while the flows move out of a table of another size.
#[unsafe(no_mangle)]
static OLD_BUCKET_COUNT: Global<u32> = Global::new(0);

pub type Found<T> = Result<&'static T, DropReason>;

#[inline(always)]
pub fn find<T>(map: &'static Array<T>, index: usize) -> Found<T> {
    map.get(index as u32).ok_or(DropReason::MapFault)
}

/// The value at `index` in a `Direct` map that has `len` of them.
macro_rules! direct {
    ($map:ident, $index:expr, $len:expr) => {{
        let (index, start): (usize, *const u8);
        index = opaque($index);
        // SAFETY: it only loads a constant, which the loader makes the map's address.
        unsafe { asm!("{0} = {1} ll", out(reg) start, const Direct::$map.mark(), options(nomem, nostack)) };
        element(start, index, $len)
    }};
}

#[inline(always)]
fn element<T>(start: *const u8, index: usize, len: usize) -> Found<T> {
    // SAFETY: the map has that many, which the verifier checks, and it lasts as long as the program.
    if index < len { Ok(unsafe { &*start.cast::<T>().add(index) }) } else { Err(DropReason::MapFault) }
}

#[inline(always)]
pub fn now() -> Time {
    moment().time()
}

#[inline(always)]
pub fn moment() -> Moment {
    // SAFETY: the helper takes nothing.
    JiffyLength(JIFFY_LENGTH.load()).moment(unsafe { bpf_jiffies64() })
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
        let (index, len) = (index as usize, self.size().0 as usize);
        if self == Self::Old { direct!(OldFlows, index, len) } else { direct!(Flows, index, len) }
    }

    #[inline(always)]
    pub fn clients(self, index: u32) -> Found<[Shared<Client>; WAYS]> {
        find(if self == Self::Old { &OLD_CLIENTS } else { &CLIENTS }, index as usize)
    }
}

#[inline(always)]
pub fn directory() -> Found<Directory> {
    let start: *const u8;
    // SAFETY: as in `direct`.
    unsafe { asm!("{0} = {1} ll", out(reg) start, const Direct::Directory.mark(), options(nomem, nostack)) };
    element(start, 0, 1)
}

#[inline(always)]
pub fn catalog(directory: &Directory) -> &Catalog {
    &directory.catalogs[read_once(&directory.side) as usize & 1]
}

#[inline(always)]
pub fn service(id: ServiceId) -> Result<Service, DropReason> {
    direct!(Services, id.index(), SERVICE_IDS).map(read_once)
}

#[inline(always)]
pub fn table(place: TablePlace) -> Found<Table> {
    direct!(Tables, place.0.into(), TABLE_COUNT.load() as usize)
}

#[inline(always)]
pub fn backend(id: BackendId) -> Result<Backend, DropReason> {
    direct!(Backends, id.index(), MAX_BACKENDS).map(read_once)
}

#[inline(always)]
pub fn path(id: BackendId, backend: Backend) -> Found<Path> {
    direct!(Paths, backend.path_index(id), 2 * MAX_BACKENDS)
}

#[inline(always)]
pub fn history(place: usize) -> Found<History> {
    find(&HISTORIES, place)
}

#[inline(always)]
pub fn cpu_number() -> u32 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_get_smp_processor_id() }
}

#[inline(always)]
pub fn cpu() -> Found<Own<Cpu>> {
    find(&CPUS, cpu_number() as usize)
}

#[inline(always)]
pub fn count_traffic(backend: BackendId, len: u32, opens_flow: bool) {
    if let Ok(traffic) = find(&TRAFFIC, cpu_number() as usize * MAX_BACKENDS + backend.index()) {
        traffic.change(|traffic| {
            traffic.packets += 1;
            traffic.bytes += u64::from(len);
            traffic.new_flows += u64::from(opens_flow);
        });
    }
}

#[inline(always)]
pub fn count_flow(backend: BackendId) {
    if let Ok(traffic) = find(&TRAFFIC, cpu_number() as usize * MAX_BACKENDS + backend.index()) {
        traffic.change(|traffic| traffic.new_flows += 1);
    }
}

#[inline(always)]
pub fn count_drop(reason: usize) {
    if let Ok(cpu) = cpu() {
        cpu.change(|cpu| cpu.drops.get_mut(opaque(reason)).map(|drops| *drops += 1));
    }
}

#[inline(always)]
pub fn fragment(index: usize) -> Found<Shared<Entry>> {
    find(&FRAGMENTS, index)
}

#[repr(C)]
pub struct SharedLoad {
    pub flows: Shared<u64>,
    pub quota: Shared<u64>,
}

#[inline(always)]
pub fn load(index: usize) -> Found<SharedLoad> {
    find(&LOADS, index)
}

/// Room for one CPU's rare work.
#[repr(C)]
pub struct Scratch {
    pub word: Shared<u32>,
    pub choice: Shared<Choice>,
    pub walk: Shared<Walk>,
    pub unusual: Own<Unusual>,
    pub nat: Own<Work>,
    pub chances: Chances,
    /// This and the bytes after it are a record of the slow path.
    pub path: Own<Path>,
    pub bytes: Shared<[u8; MAX_LEN]>,
    padding: u64,
}

#[inline(always)]
pub fn scratch() -> Found<Scratch> {
    SCRATCH.get(0).ok_or(DropReason::MapFault)
}

/// Passes a value through a map. The verifier then knows nothing of it, and so follows one path onward instead of one
/// for each way that the value came about.
#[inline(always)]
pub fn forget(value: u32) -> Result<u32, DropReason> {
    let word = &scratch()?.word;
    word.set(value);
    Ok(word.get())
}

#[inline(always)]
pub fn hand_to_daemon(frame: &Frame, offset: usize, len: u32) -> Result<(), DropReason> {
    let scratch = scratch()?;
    frame.copy(offset, len, &scratch.bytes)?;
    let len = size_of::<Path>() + opaque(len as usize).min(MAX_LEN);

    let record =
        core::ptr::from_ref(scratch).cast_mut().wrapping_byte_add(core::mem::offset_of!(Scratch, path));
    // SAFETY: the record is at least that long.
    unsafe { output(&SLOW_PATH, record.cast(), len) }
}

/// # Safety
/// `record` must have `len` bytes.
#[inline(always)]
pub unsafe fn output(ring: &'static RingBuf, record: *mut u8, len: usize) -> Result<(), DropReason> {
    // SAFETY: a map's address stands for the map.
    let status = unsafe {
        bpf_ringbuf_output(core::ptr::from_ref(ring).cast_mut().cast(), record.cast(), len as u64, 0)
    };
    if status == 0 { Ok(()) } else { Err(DropReason::SlowPathFull) }
}

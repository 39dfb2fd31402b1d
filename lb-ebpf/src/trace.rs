//! Reports packets to `lb trace`. Unless the program is loaded for that, the verifier removes all of this.

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use lb_common::backend::{Backend, BackendId};
use lb_common::counters::{Budget, DropReason};
use lb_common::flow::Address;
use lb_common::nat::Side;
use lb_common::trace::{Filter, NOBODY, Record, SNAP_LEN};

use crate::ethernet::{Entrance, Ethernet};
use crate::frame::Context;
use crate::ip::IpFamily;
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::maps;
use crate::reading;
use crate::services::Vip;
use crate::shared::{Own, Shared, opaque};
use crate::unusual::Kind;
use crate::verdict::Verdict;

#[repr(C)]
struct Draft {
    budget: Own<Budget>,
    /// This and the bytes after it go to the daemon.
    record: Own<Record>,
    bytes: Shared<[u8; SNAP_LEN]>,
}

#[unsafe(no_mangle)]
static TRACING: Global<u32> = Global::new(0);
#[map]
static TRACE_FILTER: Array<Filter> = Array::with_max_entries(1, 0);
#[map]
static TRACE_DRAFT: PerCpuArray<Draft> = PerCpuArray::with_max_entries(1, 0);
/// The daemon sizes it.
#[map]
static TRACE_RING: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

#[inline(always)]
pub fn is_on() -> bool {
    TRACING.load() != 0
}

#[inline(always)]
fn note(change: impl FnOnce(&mut Record)) {
    if is_on()
        && let Some(draft) = TRACE_DRAFT.get(0)
    {
        draft.record.change(change);
    }
}

#[inline(always)]
pub fn note_backend(backend: BackendId) {
    note(|record| record.backend = backend.index() as u32);
}

#[inline(always)]
pub fn note_translation(side: Side, client: &Address, backend: BackendId) {
    note(|record| {
        let service = maps::backend(backend).ok().and_then(Backend::service);
        (record.client, record.backend) = (*client, backend.index() as u32);
        record.service = service.map_or(0, |id| id.index() as u32);
        record.role = if side == Side::Backend { Record::REPLY } else { Record::REQUEST };
    });
}

/// Keeps the frame before it is changed, and finds out whose it is.
#[inline(always)]
pub fn begin(context: Context) {
    keep(context);
    match Ethernet::parse(&context.frame()) {
        Some(Ethernet { ether_type: Ipv4::ETHER_TYPE, len }) => attribute::<Ipv4>(context, len),
        Some(Ethernet { ether_type: Ipv6::ETHER_TYPE, len }) => attribute::<Ipv6>(context, len),
        _ => {}
    }
}

#[inline(never)]
fn keep(context: Context) {
    let (Some(draft), frame) = (TRACE_DRAFT.get(0), context.frame()) else { return };
    draft.record.change(|record| {
        (record.len, record.ifindex) = (frame.len() as u32, frame.ingress_ifindex());
        (record.role, record.service, record.backend) = (0, 0, NOBODY);
        frame.copy(0, record.len.min(SNAP_LEN as u32), &draft.bytes).ok();
    });
}

#[inline(always)]
fn attribute<Ip: IpFamily>(context: Context, offset: usize) {
    let is_sound = reading::parse::<Ip>(context, offset).is_ok_and(|refusal| refusal.reason().is_none());
    if let Ok(is_sound) = maps::forget(is_sound.into()) {
        note_service::<Ip>(context, offset, is_sound);
    }
}

#[inline(never)]
fn note_service<Ip: IpFamily>(context: Context, offset: usize, is_sound: u32) {
    let frame = context.frame();
    let (Some(header), Ok(directory), Ok(scratch)) =
        (frame.get::<Ip::Header>(offset), maps::directory(), maps::scratch())
    else {
        return;
    };
    let Some(vip) = Vip::find::<Ip>(directory, header) else { return };
    if vip.roles().is_only_a_nat_source()
        || !vip.roles().is_local() && Entrance::of(&frame, vip.catalog).is_none()
    {
        return;
    }
    let unusual = scratch.unusual.view();
    note(|record| {
        (record.role, record.client) = (Record::REQUEST, Ip::source(header));
        if is_sound != 0 && unusual.kind != Kind::Other {
            record.client = unusual.flow.client;
            record.service = vip.service(&unusual.flow).map_or(0, |id| id.index() as u32);
        }
    });
}

#[inline(never)]
pub fn end(verdict: Verdict) {
    let (Some(draft), Some(filter)) = (TRACE_DRAFT.get(0), TRACE_FILTER.get(0)) else { return };
    draft.record.change(|record| {
        // A later fragment names no service, but its backend does.
        if record.service == 0 && record.backend != NOBODY {
            let backend = maps::backend(BackendId::from_low_bits(record.backend.into()));
            record.service = backend.ok().and_then(Backend::service).map_or(0, |id| id.index() as u32);
        }
        if !is_wanted(record, filter) {
            return;
        }
        (record.action, record.reason) = (verdict.action(), verdict.reason().map_or(0, |it| it as u32 + 1));
        // SAFETY: the helper takes nothing.
        record.nanoseconds = unsafe { bpf_ktime_get_ns() };
        let is_allowed = draft.budget.change(|budget| budget.spend(maps::now(), filter.rate as u32));
        record.role |= u32::from(draft.budget.view().is_spent(filter.rate as u32)) * Record::AT_LIMIT;
        let is_sent = is_allowed && send(record).is_ok();
        record.missed = if is_sent { 0 } else { record.missed + 1 };
    });
}

#[inline(always)]
fn is_wanted(record: &Record, filter: &Filter) -> bool {
    let differs = |n: usize| (record.client.0[n] ^ filter.network.0[n]) & filter.mask.0[n];
    record.role != 0
        && differs(0) | differs(1) | differs(2) | differs(3) == 0
        && filter.services.get(opaque(record.service as usize)) == Some(&1)
        && filter.backends.get(opaque(record.backend as usize)) == Some(&1)
}

#[inline(always)]
fn send(record: &mut Record) -> Result<(), DropReason> {
    let len = size_of::<Record>() + opaque(record.len as usize).min(SNAP_LEN);
    // SAFETY: the frame's bytes follow the record in its draft.
    unsafe { maps::output(&TRACE_RING, core::ptr::from_mut(record).cast(), len) }
}

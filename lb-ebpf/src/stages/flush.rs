//! Applies this CPU's queued notes to the flow table, and then goes on as the caller has asked.
//!
//! Each of the two stages first touches the memory of all its notes, so that the cache misses overlap.

use lb_common::bucket::FlowHash;
use lb_common::queue::QUEUE_LEN;
use lb_common::rules::FlowEvent;
use lb_common::stage::Stage;
use lb_common::tracking::{self, Entries, Timing, Tracked};

use crate::bpf::helpers;
use crate::bpf::hint::opaque;
use crate::context::{Context, Step};
use crate::tables::clock;
use crate::tables::cpu::Cpu;
use crate::tables::flows::FlowTable;
use crate::tables::queue::QueuedNote;

/// Applies the notes of flows that have an entry in their first bucket, as most do.
#[inline(always)]
pub fn run(cpu: Cpu) -> Step {
    let (context, queue) = (Context::of(cpu), cpu.queue());
    let mut pending = queue.begin_flush();
    if pending & pending.wrapping_sub(1) != 0 {
        (0..QUEUE_LEN).for_each(|index| FlowTable::prefetch(queue.note(index).bucket()));
    }
    for index in 0..opaque(QUEUE_LEN) {
        if pending >> index & 1 != 0 && update_known(cpu, index) {
            pending ^= 1 << index;
        }
    }
    queue.defer_if_busy(helpers::jiffies());
    if pending != 0 {
        context.missed_notes.set(pending);
        return Step::next(Stage::FlushMisses);
    }
    queue.end_flush();
    context.after_flush.get()
}

/// False if the note is left for `run_misses`.
#[inline(always)]
fn update_known(cpu: Cpu, index: usize) -> bool {
    let note = cpu.queue().note(index);
    let established = note.established();
    let Some(found) = FlowTable::find_in_bucket(note.bucket(), established.tag()) else { return false };
    if found.entry.slightly_precedes(established) && note.event() != FlowEvent::CLOSE {
        FlowTable.update(found, established);
        return true;
    }
    note.activity()
        .applied_to(found.entry, timing(cpu, index))
        .map(|next| FlowTable.update(found, next))
        .is_some()
}

/// Applies the other notes: those of new flows, and of flows in their spare buckets.
#[inline(always)]
pub fn run_misses(cpu: Cpu) -> Step {
    let (context, queue) = (Context::of(cpu), cpu.queue());
    let missed = context.missed_notes.get();
    for_each_bit(missed, |index| FlowTable::prefetch_for_new_flow(&hash_of(queue.note(index))));
    for_each_bit(missed, |index| {
        let note = queue.note(index);
        match tracking::apply(&FlowTable, &hash_of(note), &note.client(), note.activity(), timing(cpu, index))
        {
            Tracked::Known(_) => {}
            Tracked::Opened => cpu.count_flow(note.established().backend(), note.event()),
            Tracked::Untracked => cpu.count_untracked(),
        }
    });
    queue.end_flush();
    context.after_flush.get()
}

#[inline(always)]
fn for_each_bit(mut bits: u32, mut visit: impl FnMut(usize)) {
    for _ in 0..opaque(QUEUE_LEN) {
        if bits == 0 {
            break;
        }
        visit(opaque(bits.trailing_zeros() as usize));
        bits &= bits - 1;
    }
}

#[inline(always)]
fn hash_of(note: QueuedNote) -> FlowHash {
    FlowTable::hash_from_bits(note.hash(), note.established().protocol())
}

#[inline(always)]
fn timing(cpu: Cpu, index: usize) -> Timing {
    // The newest note is of the packet in hand, unless `Flows` has asked for the flush.
    let is_in_hand =
        cpu.queue().is_newest(index) && Context::of(cpu).after_flush.get() != Step::next(Stage::Flows);
    Timing { now: clock::now(), is_late: !is_in_hand }
}

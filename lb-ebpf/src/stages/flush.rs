//! Applies this CPU's queued notes to the flow table, and then goes on as the caller has asked.
//!
//! It touches the memory of many notes before it needs that of any, so that the cache misses overlap.

use lb_common::bucket::FlowHash;
use lb_common::entry::Entry;
use lb_common::queue::QUEUE_LEN;
use lb_common::stage::Stage;
use lb_common::tracking::{self, Entries, Timing, Tracked};

use crate::bpf::helpers;
use crate::bpf::hint::opaque;
use crate::context::{Context, Step};
use crate::tables::cpu::Cpu;
use crate::tables::flows::{FlowTable, Reporting};
use crate::tables::queue::{Queue, QueuedNote};
use crate::tables::{backends, clock};

/// The verifier follows each turn of a loop anew, so `FlushMisses` does this many notes and then calls itself. A full queue
/// then takes 8 of a packet's 33 tail calls.
const MISSES_AT_A_TIME: usize = QUEUE_LEN / 8;

/// Applies the notes of flows that have an entry in their first bucket, as most do. It then runs once more for the rest,
/// with their second buckets.
#[inline(always)]
pub fn run(cpu: Cpu) -> Step {
    let (context, queue) = (Context::of(cpu), cpu.queue());
    let (mut pending, mut missed) = (context.missed_notes.get(), 0);
    let is_first_run = pending == 0;
    if is_first_run {
        pending = queue.begin_flush();
        queue.defer_if_busy(helpers::jiffies());
    }
    prefetch_buckets(queue, pending);
    for_each_bit(pending, QUEUE_LEN, |index| {
        if !update_known(cpu, index) {
            missed |= 1 << index;
        }
    });
    let choice = if is_first_run { 1 } else { 2 };
    for_each_bit(missed, QUEUE_LEN, |index| {
        let note = queue.note(index);
        note.set_bucket(hash_of(note).spare(choice));
    });
    if is_first_run {
        return go_on(cpu, missed, Stage::Flush);
    }
    prefetch_buckets(queue, missed);
    for_each_bit(missed, QUEUE_LEN, |index| FlowTable::prefetch_client(&hash_of(queue.note(index))));
    go_on(cpu, missed, Stage::FlushMisses)
}

/// Touches the buckets of all notes, if more than one is `wanted`. A loop that skipped the others would be several times as
/// long, and the CPU would look ahead to fewer misses.
#[inline(always)]
fn prefetch_buckets(queue: Queue, wanted: u32) {
    if wanted & wanted.wrapping_sub(1) != 0 {
        (0..QUEUE_LEN).for_each(|index| FlowTable::prefetch(queue.note(index).bucket()));
    }
}

/// Leaves the `missed` notes to `stage`, or ends the flush if there are none.
#[inline(always)]
fn go_on(cpu: Cpu, missed: u32, stage: Stage) -> Step {
    let context = Context::of(cpu);
    if missed != 0 {
        context.missed_notes.set(missed);
        return Step::next(stage);
    }
    cpu.queue().end_flush();
    context.after_flush.get()
}

/// False unless the bucket that the note names has its flow's entry.
#[inline(always)]
fn update_known(cpu: Cpu, index: usize) -> bool {
    let note = cpu.queue().note(index);
    let established = note.established();
    let Some(found) = FlowTable::find_in_bucket(note.bucket(), established.tag()) else { return false };
    // An overdue UDP entry has ended, and its next packet starts a new flow.
    let is_current =
        || found.entry.slightly_precedes(established) && !found.entry.is_overdue(note.activity().time);
    if !note.event().closes() && (found.entry == established || is_current()) {
        FlowTable.update(found, established);
        return true;
    }
    let next = applied(cpu, index, found.entry);
    if next != Entry::EMPTY {
        Reporting(cpu).update(found, next);
    }
    next != Entry::EMPTY
}

/// The entry after a note, or `Entry::EMPTY` if the note starts another flow. As a function of its own, it leaves the
/// verifier one case to go on with.
#[inline(never)]
fn applied(cpu: Cpu, index: usize, entry: Entry) -> Entry {
    cpu.queue().note(index).activity().applied_to(entry, timing(cpu, index)).unwrap_or(Entry::EMPTY)
}

/// Applies some of the other notes: those of new flows, and of flows in their third buckets.
#[inline(always)]
pub fn run_misses(cpu: Cpu) -> Step {
    let left = for_each_bit(Context::of(cpu).missed_notes.get(), MISSES_AT_A_TIME, |index| {
        let note = cpu.queue().note(index);
        match tracking::apply(
            &Reporting(cpu),
            &hash_of(note),
            &note.client(),
            note.activity(),
            timing(cpu, index),
        ) {
            Tracked::Known(_) => {}
            Tracked::Opened(index) => cpu.note_opened(index, note.established().backend(), note.event()),
            Tracked::Untracked => cpu.count_untracked(note.established().backend()),
        }
    });
    go_on(cpu, left, Stage::FlushMisses)
}

/// Visits the indexes of up to `limit` bits, from the lowest. Returns the other bits.
#[inline(always)]
fn for_each_bit(mut bits: u32, limit: usize, mut visit: impl FnMut(usize)) -> u32 {
    for _ in 0..opaque(limit) {
        if bits == 0 {
            break;
        }
        visit(opaque(bits.trailing_zeros() as usize));
        bits &= bits - 1;
    }
    bits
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
    let close_timeout = backends::get(cpu.queue().note(index).established().backend()).close_timeout();
    Timing { now: clock::now(), is_late: !is_in_hand, close_timeout }
}

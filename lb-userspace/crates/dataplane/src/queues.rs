//! The daemon's side of the CPUs' queues of notes; see `lb_common::queue`.
//!
//! A CPU applies its own notes, but only when it gets another packet. So whoever reads the flow table replays them first.

use std::cell::Cell;
use std::io;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering, fence};
use std::time::{Duration, Instant};

use lb_common::bucket::{Client, FlowHash};
use lb_common::changes::{Change, Kind};
use lb_common::clock::{Seconds, Time};
use lb_common::cpu::{Cpu, ExtraRow};
use lb_common::entry::Entry;
use lb_common::queue::{self, Note, QUEUE_LEN, first_pending};
use lb_common::tracking::{self, Entries, EntryIndex, Found, Timing, Tracked};

use super::Maps;
use super::cpus::Row;
use super::flows::FlowTable;

/// A flush takes microseconds. After this long its CPU is stalled, and a grace period is the better way to wait.
const SPIN_LIMIT: Duration = Duration::from_millis(1);
/// Flow sync finds any more by its next scan.
const MAX_CHANGES: usize = super::sync::Batch::FULL;

#[derive(Clone, Copy)]
struct Queue<'a>(Row<'a>);

impl<'a> Queue<'a> {
    fn head(self) -> u64 {
        self.0.word(offset_of!(Cpu, queue.head)).load(Ordering::SeqCst)
    }

    fn flushed(self) -> u64 {
        self.0.word(offset_of!(Cpu, queue.flushed)).load(Ordering::SeqCst)
    }

    /// Whether the CPU has begun to apply this note itself. If so, it may also have overwritten it.
    fn has_claimed(self, position: u64) -> bool {
        self.0.word(offset_of!(Cpu, queue.claimed)).load(Ordering::SeqCst) > position
    }

    fn replayed(self) -> &'a AtomicU64 {
        self.0.word(offset_of!(Cpu, queue.replayed))
    }

    fn defer_until(self) -> &'a AtomicU64 {
        self.0.word(offset_of!(Cpu, queue.defer_until))
    }

    fn note(self, position: u64) -> Note {
        self.0.get(offset_of!(Cpu, queue.notes) + position as usize % QUEUE_LEN * size_of::<Note>())
    }
}

impl Maps {
    /// Returns once the flow table has heard of every packet that was forwarded before the call.
    pub(super) fn replay_queues(&self, now: Time) {
        let mut changes = self.replayed_changes.lock();
        let queues: Vec<_> = self.cpus.each().map(Queue).map(|queue| (queue, queue.head())).collect();
        // eBPF has no release store, so where the CPU reorders stores a note may show later than its position.
        if !cfg!(target_arch = "x86_64") && queues.iter().any(|&(queue, head)| queue.flushed() < head) {
            self.grace.wait().ok();
        }
        for (queue, head) in queues {
            self.replay(queue, head, now, &mut changes);
        }
        changes.truncate(MAX_CHANGES);
    }

    /// What replays have changed since the last call. Those changes are in no CPU's ring.
    pub(super) fn take_replayed_changes(&self) -> Vec<Change> {
        self.replayed_changes.try_lock().map(|mut it| std::mem::take(&mut *it)).unwrap_or_default()
    }

    /// The same, and also for the packets in flight. Call it between marking slots as mixed and changing their owners: from
    /// then on, no note of those slots is left in a queue.
    pub(super) fn drain_queues(&self, now: Time) -> io::Result<()> {
        fence(Ordering::SeqCst);
        // A CPU that is not deferring applies a note before its packet leaves, and sees the marks before it defers again.
        let revoke = |queue: &Queue| queue.defer_until().swap(0, Ordering::SeqCst) != 0;
        let deferring: Vec<_> = self.cpus.each().map(Queue).filter(revoke).collect();
        if !deferring.is_empty() {
            // A jiffy long past tells the next try that this wait is still owed.
            let owe =
                |_: &io::Error| deferring.iter().for_each(|it| it.defer_until().store(1, Ordering::SeqCst));
            self.grace.wait().inspect_err(owe)?;
        }
        self.replay_queues(now);
        Ok(())
    }

    fn replay(&self, queue: Queue, head: u64, now: Time, changes: &mut Vec<Change>) {
        let counters = self.cpus.extra(ExtraRow::Daemon);
        for position in first_pending(head, queue.flushed(), queue.replayed().load(Ordering::SeqCst))..head {
            let note = queue.note(position);
            let table = UnlessClaimed { table: &self.flows, queue, position, changed: Cell::default() };
            let activity = queue::activity(note.established, note.time, note.event);
            let hash = FlowHash::from_bits(note.hash, activity.event.protocol(), self.flows.size());
            // The caller may have read the clock before the packet came.
            let now = if activity.time.since(now) < Seconds(3600) { activity.time } else { now };
            let close_timeout = self.backends.get(activity.backend.index()).close_timeout();
            let timing = Timing { now, is_late: true, close_timeout };
            let tracked = tracking::apply(&table, &hash, &note.client, activity, timing);
            changes.extend(table.changed.get().map(|index| Change::new(Kind::Flow, index.0)));
            if let Tracked::Opened(index) = tracked {
                changes.push(Change::new(
                    if activity.event.may_open() { Kind::Flow } else { Kind::TakenOver },
                    index.0,
                ));
            }
            let is_claimed = queue.has_claimed(position);
            if is_claimed {
                self.await_flush(queue, position);
            }
            // If both have applied this note at once, each may have made an entry and counted the flow.
            let has_opened = matches!(tracked, Tracked::Opened(_))
                && !(is_claimed && self.flows.remove_duplicate(&hash, &note.client));
            if has_opened && activity.event.counts_as_flow() {
                counters.count_flow(activity.backend);
            }
            if is_claimed {
                return;
            }
            if tracked == Tracked::Untracked {
                counters.count_untracked(activity.backend);
            }
            queue.replayed().store(position + 1, Ordering::SeqCst);
        }
    }

    /// A flush takes all the notes that its CPU has, so the one that has claimed this note ends the replay.
    fn await_flush(&self, queue: Queue, position: u64) {
        let began = Instant::now();
        while queue.flushed() <= position {
            if began.elapsed() > SPIN_LIMIT {
                self.grace.wait().ok();
                return;
            }
            std::thread::yield_now();
        }
    }
}

/// The flow table, which takes no write once the CPU has claimed the note. Its later notes may be applied by then, and an
/// earlier one after them could reopen a flow that has closed.
struct UnlessClaimed<'a> {
    table: &'a FlowTable,
    queue: Queue<'a>,
    position: u64,
    /// The entry that the note has given another state.
    changed: Cell<Option<EntryIndex>>,
}

impl Entries for UnlessClaimed<'_> {
    fn find(&self, hash: &FlowHash) -> Option<Found> {
        self.table.find(hash)
    }

    fn most_evictable(&self, hash: &FlowHash, now: Time) -> Option<Found> {
        self.table.most_evictable(hash, now)
    }

    fn belongs_to(&self, index: EntryIndex, client: &Client) -> bool {
        self.table.belongs_to(index, client)
    }

    fn update(&self, old: Found, new: Entry) {
        if !self.queue.has_claimed(self.position) {
            self.table.update(old, new);
            self.changed.set(Some(old.index).filter(|_| new.state_bits() != old.entry.state_bits()));
        }
    }

    fn take(&self, old: Found, new: Entry, client: &Client) -> Entry {
        if self.queue.has_claimed(self.position) {
            Entry(!old.entry.0)
        } else {
            self.table.take(old, new, client)
        }
    }
}

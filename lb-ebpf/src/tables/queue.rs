//! This CPU's side of its queue of notes; see `lb_common::queue`.

use lb_common::bucket::Client;
use lb_common::entry::Entry;
use lb_common::queue::{self, BUSY_NOTES, Note, QUEUE_LEN, first_pending};
use lb_common::rules::FlowEvent;
use lb_common::tracking::Activity;

use crate::bpf::hint::{barrier, opaque};
use crate::bpf::pointer::{Ptr, field};

#[derive(Clone, Copy)]
pub struct Queue(Ptr<queue::Queue>);

/// A note in the queue. It is read field by field, as each is needed.
#[derive(Clone, Copy)]
pub struct QueuedNote(Ptr<Note>);

impl Queue {
    #[inline(always)]
    pub(super) fn new(queue: Ptr<queue::Queue>) -> Self {
        Self(queue)
    }

    /// Returns whether the queue must be flushed before the packet leaves.
    #[inline(always)]
    pub fn push(self, note: &Note, jiffies: u64) -> bool {
        let head = field!(self.0, head).load();
        self.note(head as usize).write(note);
        // The daemon reads the notes before `head`.
        barrier();
        field!(self.0, head).store(head + 1);
        (head + 1).is_multiple_of(QUEUE_LEN as u64) || jiffies > field!(self.0, defer_until).load()
    }

    /// By its index, or its position.
    #[inline(always)]
    pub fn note(self, index: usize) -> QueuedNote {
        QueuedNote(field!(self.0, notes).at(index))
    }

    /// Whether this is the index of the newest note.
    #[inline(always)]
    pub fn is_newest(self, index: usize) -> bool {
        (field!(self.0, head).load().wrapping_sub(1) as usize) % QUEUE_LEN == index
    }

    /// One bit for the index of each note that nobody has applied.
    #[inline(always)]
    fn pending(self) -> u32 {
        let head = field!(self.0, head).load();
        let first = first_pending(head, field!(self.0, flushed).load(), field!(self.0, replayed).load());
        let in_a_row = (1_u64 << (head.wrapping_sub(first) % 64)) - 1;
        opaque((in_a_row << (first % QUEUE_LEN as u64)) as usize) as u32
    }

    /// Whether a note of the flow with this hash may be pending. It compares the applied ones too, which is quicker than to
    /// tell them apart.
    #[inline(always)]
    pub fn may_hold(self, hash: u64) -> bool {
        let has_hash = |index| field!(self.note(index).0, hash).load() == hash;
        field!(self.0, head).load() != field!(self.0, flushed).load() && (0..QUEUE_LEN).any(has_hash)
    }

    /// Tells the daemon to leave the pending notes to this CPU. Returns one bit for the index of each.
    #[inline(always)]
    pub fn begin_flush(self) -> u32 {
        field!(self.0, claimed).store(field!(self.0, head).load());
        self.pending()
    }

    #[inline(always)]
    pub fn end_flush(self) {
        barrier();
        field!(self.0, flushed).store(field!(self.0, head).load());
    }

    /// Counts a flush that was made for a single packet. After enough of those, notes wait for the rest of the jiffy.
    #[inline(always)]
    pub fn defer_if_busy(self, jiffies: u64) {
        let defer_until = field!(self.0, defer_until).load();
        if jiffies <= defer_until {
            return;
        }
        let is_same_jiffy = field!(self.0, recent_jiffy).load() == jiffies;
        let recent_notes = if is_same_jiffy { field!(self.0, recent_notes).load() + 1 } else { 1 };
        field!(self.0, recent_jiffy).store(jiffies);
        field!(self.0, recent_notes).store(recent_notes);
        if recent_notes >= BUSY_NOTES {
            // A full barrier: either the daemon sees this, or the next packet sees the marks that the daemon has set.
            field!(self.0, defer_until).compare_exchange(defer_until, jiffies);
        }
    }
}

impl QueuedNote {
    #[inline(always)]
    fn write(self, note: &Note) {
        field!(self.0, hash).write(note.hash);
        field!(self.0, established).write(note.established);
        field!(self.0, client.address).set_address(&note.client.address);
        field!(self.0, client.ports).write(note.client.ports);
        field!(self.0, bucket).write(note.bucket);
        field!(self.0, time).write(note.time);
        field!(self.0, event).write(note.event);
    }

    #[inline(always)]
    pub fn hash(self) -> u64 {
        field!(self.0, hash).read()
    }

    #[inline(always)]
    pub fn established(self) -> Entry {
        field!(self.0, established).read()
    }

    #[inline(always)]
    pub fn bucket(self) -> u32 {
        field!(self.0, bucket).read()
    }

    #[inline(always)]
    pub fn set_bucket(self, bucket: u32) {
        field!(self.0, bucket).write(bucket);
    }

    #[inline(always)]
    pub fn event(self) -> FlowEvent {
        field!(self.0, event).read()
    }

    #[inline(always)]
    pub fn activity(self) -> Activity {
        queue::activity(self.established(), field!(self.0, time).read(), self.event())
    }

    #[inline(always)]
    pub fn client(self) -> Client {
        Client {
            address: field!(self.0, client.address).address(),
            ports: field!(self.0, client.ports).read(),
        }
    }
}

//! A CPU's queue of packets that the flow table has yet to hear of.
//!
//! In a slot that is not mixed, a packet goes to the slot's owner whatever the flow table holds. So the fast path only
//! leaves a note, and the CPU applies a whole queue at once, which overlaps the cache misses. The daemon applies the
//! notes of a CPU that has gone idle.

use bytemuck::{Pod, Zeroable};

use crate::bucket::{Client, FlowHash};
use crate::clock::Time;
use crate::entry::Entry;
use crate::rules::FlowEvent;
use crate::tracking::Activity;

/// Notes in a queue. It is flushed whenever `head` reaches a multiple of this.
pub const QUEUE_LEN: usize = 32;
/// Notes in one jiffy above which a CPU lets them queue for the rest of that jiffy.
pub const BUSY_NOTES: u64 = 32;

/// A packet, as far as the flow table cares.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Note {
    /// The flow's hash under the table's secret.
    pub hash: u64,
    /// The entry that the packet leaves if its flow is established. Most notes find just this one in the table.
    pub established: Entry,
    pub client: Client,
    /// The bucket to look in next, which starts as the flow's first. It is only a hint, as the table may have been resized since.
    pub bucket: u32,
    pub time: Time,
    pub event: FlowEvent,
}

impl Note {
    #[inline(always)]
    pub fn new(hash: &FlowHash, client: Client, activity: Activity) -> Self {
        let Activity { time, event, .. } = activity;
        Self {
            hash: hash.bits(),
            established: activity.established_entry(hash.tag),
            client,
            bucket: hash.first(),
            time,
            event,
        }
    }
}

/// What `Note::new` was given.
#[inline(always)]
pub fn activity(established: Entry, time: Time, event: FlowEvent) -> Activity {
    Activity { time, idle_timeout: established.deadline().since(time), backend: established.backend(), event }
}

/// Positions count notes since the map was made. Note `n` lies at `n % QUEUE_LEN`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Queue {
    /// The position of the next note.
    pub head: u64,
    /// The last jiffy in which notes may wait. After it, each is applied before its packet leaves. Only the daemon makes
    /// it zero, so zero tells it that nothing has been queued since.
    pub defer_until: u64,
    /// The CPU has begun to apply the notes before this, and may overwrite them.
    pub claimed: u64,
    /// The CPU has applied the notes before this.
    pub flushed: u64,
    /// The daemon has applied the notes before this.
    pub replayed: u64,
    /// The jiffy that `recent_notes` counts in.
    pub recent_jiffy: u64,
    pub recent_notes: u64,
    pub notes: [Note; QUEUE_LEN],
}

/// The position of the oldest note that nobody has applied. The notes from there to `head` lie in a row, since a full
/// queue is flushed before it wraps.
#[inline(always)]
pub fn first_pending(head: u64, flushed: u64, replayed: u64) -> u64 {
    let row_start = head.wrapping_sub(1) & !(QUEUE_LEN as u64 - 1);
    flushed.max(replayed).max(row_start.min(head))
}

//! What waits to be sent to one peer. It is bounded: a peer that falls behind gets a snapshot in its place.

use std::collections::VecDeque;
use std::time::Instant;

use prost::bytes::Bytes;

/// About 200,000 NAT records.
const MAX_BYTES: usize = 16 << 20;
/// What an item costs beyond its bytes.
const ITEM_BYTES: usize = 64;

/// Counts the times that someone has asked for all to be sent that the node has by then.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// The collector has queued all that it had by then.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    pub covers: Ticket,
    /// The earliest time at which a change before it can have been made since the last checkpoint's were read.
    pub since: Instant,
    pub quiet_seconds: Option<u32>,
}

#[derive(Clone)]
pub enum Item {
    Frame { frame: Bytes, records: usize },
    Checkpoint(Checkpoint),
}

impl Item {
    fn bytes(&self) -> usize {
        ITEM_BYTES + if let Self::Frame { frame, .. } = self { frame.len() } else { 0 }
    }
}

#[derive(Default)]
pub struct Outbox {
    items: VecDeque<Item>,
    bytes: usize,
    /// A snapshot must begin before the items are sent.
    pub wants_snapshot: bool,
}

impl Outbox {
    /// False if it has overflowed.
    pub fn push(&mut self, item: Item) -> bool {
        self.bytes += item.bytes();
        self.items.push_back(item);
        if self.bytes > MAX_BYTES {
            *self = Self { wants_snapshot: true, ..Self::default() };
            return false;
        }
        true
    }

    pub fn pop(&mut self) -> Option<Item> {
        self.items.pop_front().inspect(|item| self.bytes -= item.bytes())
    }

    /// Whether a scan should go on.
    pub fn has_room(&self) -> bool {
        self.bytes < MAX_BYTES / 16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_overflows_is_emptied_and_asks_for_a_snapshot() {
        let (mut outbox, item) =
            (Outbox::default(), Item::Frame { frame: vec![0; 1 << 20].into(), records: 1 });
        assert!((0..15).all(|_| outbox.push(item.clone())) && !outbox.has_room() && !outbox.wants_snapshot);
        assert!(!outbox.push(item) && outbox.wants_snapshot && outbox.pop().is_none() && outbox.has_room());
    }
}

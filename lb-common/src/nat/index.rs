//! The set-associative index that leads from a flow to its record.

use bytemuck::{Pod, Zeroable};

use super::{RecordState, Side};
use crate::clock::Time;
use crate::entry::Tag;
use crate::flow::Protocol;

/// From the top: 24 bits of tag, 8 of the record's uses, 1 for the side whose packets it leads, and 31 of the record's
/// number. It is only a hint: the record says whose it is.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct IndexEntry(pub u64);

impl IndexEntry {
    const SIDE: u32 = 31;

    #[inline(always)]
    pub fn new(tag: Tag, side: Side, state: RecordState, record: u32) -> Self {
        let uses = u64::from(state.uses() as u8);
        Self(tag.bits() << 40 | uses << 32 | (side as u64) << Self::SIDE | u64::from(record))
    }

    /// Zero if it has this tag.
    #[inline(always)]
    pub fn difference(self, tag: Tag) -> u64 {
        (self.0 ^ tag.bits() << 40) >> 40
    }

    #[inline(always)]
    pub fn record(self) -> u32 {
        self.0 as u32 & !(1 << Self::SIDE)
    }

    /// Whether the record still has the flow that this entry was made for.
    #[inline(always)]
    pub fn is_current(self, state: RecordState) -> bool {
        self.0 != 0 && (self.0 >> 32) as u8 == state.uses() as u8 && state.is_in_use()
    }

    #[inline(always)]
    pub fn leads_replies(self) -> bool {
        self.0 >> Self::SIDE & 1 == Side::Backend as u64
    }

    /// Whether a current entry must stay. A client's stays while the flow may send, and a backend's while the port is held.
    #[inline(always)]
    pub fn is_needed_by(self, state: RecordState, now: Time) -> bool {
        if self.leads_replies() {
            !state.is_free(now)
        } else {
            !state.0.is_overdue(now) || state.may_go_on() && state.0.protocol() == Protocol::Tcp
        }
    }
}

//! A lookup table as the data path reads it.

use bytemuck::{Pod, Zeroable};

use crate::backend::BackendId;

/// Slots in every lookup table. Maglev needs a prime.
pub const SLOTS: usize = 65_537;

/// An index into a lookup table.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Slot(u32);

impl Slot {
    #[inline(always)]
    pub fn of_hash(hash: u64) -> Self {
        Self((((hash >> 32) * SLOTS as u64) >> 32) as u32)
    }

    #[inline(always)]
    pub fn next(self) -> Self {
        // A stride near the golden ratio, as neighbouring slots of a ring have one owner.
        Self((self.0 + 40_503) % SLOTS as u32)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What a slot holds: its backend, and whether it is *mixed*.
///
/// A slot is mixed while some flow in it may be with another backend. Only there must a packet wait for the flow table.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Owner(pub u16);

impl Owner {
    const MIXED: u16 = 1 << 15;

    pub fn new(backend: BackendId, is_mixed: bool) -> Self {
        Self(backend.index() as u16 | if is_mixed { Self::MIXED } else { 0 })
    }

    #[inline(always)]
    pub fn backend(self) -> BackendId {
        BackendId::from_low_bits(self.0.into())
    }

    #[inline(always)]
    pub fn is_mixed(self) -> bool {
        self.0 & Self::MIXED != 0
    }
}

/// One place in the tables map, padded to whole words.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Table {
    pub owners: [Owner; SLOTS],
    padding: [u16; 3],
}

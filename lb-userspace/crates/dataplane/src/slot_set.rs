//! Some slots of a lookup table.

use lb_common::table::SLOTS;

/// One bit for each slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotSet(Box<[u8]>);

impl SlotSet {
    const BYTES: usize = SLOTS.div_ceil(8);

    pub fn none() -> Self {
        Self(vec![0; Self::BYTES].into())
    }

    pub fn all() -> Self {
        Self(vec![u8::MAX; Self::BYTES].into())
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        if bytes.len() == Self::BYTES { Some(Self(bytes.into())) } else { None }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn contains(&self, slot: usize) -> bool {
        self.0[slot / 8] >> (slot % 8) & 1 != 0
    }

    pub fn insert(&mut self, slot: usize) {
        self.0[slot / 8] |= 1 << (slot % 8);
    }

    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own |= other);
    }
}

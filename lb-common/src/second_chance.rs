//! The second chance: each slot's recent owners, and how a GUE packet carries them.
//!
//! They follow the GUE header as private data, which Linux's own receiver skips: `MARK`, the index of the address to
//! try next, the number of addresses, and the addresses in the tunnel's family. The last is that of the backend that
//! got the packet first, which takes it whatever its sockets are.

use bytemuck::{Pod, Zeroable};

use crate::backend::BackendId;
use crate::table::SLOTS;

pub const MARK: [u8; 2] = *b"lb";
pub const HEADER_LEN: usize = 4;
/// A slot's owner, and the three before it.
pub const DEPTH: usize = 4;
pub const MAX_ADDRESSES: usize = DEPTH + 1;
pub const MAX_LEN: usize = max_len(false);
/// Services that may have a second chance.
pub const HISTORIES: usize = 64;

/// The most that the list adds to a packet, by the tunnel's family.
pub const fn max_len(is_ipv4: bool) -> usize {
    HEADER_LEN + MAX_ADDRESSES * if is_ipv4 { 4 } else { 16 }
}

/// The distinct backends that last owned a slot, newest first, in one word.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct SlotHistory(pub u64);

impl SlotHistory {
    const PRESENT: u64 = 1 << 15;

    #[inline(always)]
    pub fn get(self, age: usize) -> Option<BackendId> {
        let field = self.0 >> (16 * age);
        (field & Self::PRESENT != 0).then_some(BackendId::from_low_bits(field))
    }

    pub fn owners(self) -> impl DoubleEndedIterator<Item = BackendId> {
        (0..DEPTH).filter_map(move |age| self.get(age))
    }

    /// With a newer owner in front. The oldest of four falls off.
    #[inline(always)]
    pub fn pushed(self, newest: BackendId) -> Self {
        Self(self.0 << 16 | Self::PRESENT | newest.index() as u64)
    }

    #[inline(always)]
    pub fn without_newest(self) -> Self {
        Self(self.0 >> 16)
    }

    /// Its `count` owners, followed by those of `rest`.
    #[inline(always)]
    pub fn followed_by(self, count: u32, rest: Self) -> Self {
        Self(self.0 | rest.0.wrapping_shl(16 * count))
    }

    pub fn without(self, is_gone: impl Fn(BackendId) -> bool) -> Self {
        self.owners().rev().filter(|&owner| !is_gone(owner)).fold(Self(0), Self::pushed)
    }

    pub fn passed_to(self, owner: BackendId) -> Self {
        if self.get(0) == Some(owner) { self } else { self.without(|earlier| earlier == owner).pushed(owner) }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct History {
    /// The id of the service that has it, or 0.
    pub service: u64,
    /// The last revision of the fleet's earlier pools that is in it.
    pub revision: u64,
    pub slots: [SlotHistory; SLOTS],
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_remembers_three_distinct_owners_before_its_own() {
        let after = |owners: &[u64]| {
            owners
                .iter()
                .fold(SlotHistory::default(), |it, &owner| it.passed_to(BackendId::from_low_bits(owner)))
        };
        let is = |history: SlotHistory, ids: &[usize]| {
            history.owners().map(BackendId::index).eq(ids.iter().copied())
        };
        assert!(is(after(&[0, 1, 0, 1, 0, 1, 2]), &[2, 1, 0]));
        assert!(is(after(&[0, 1, 2, 3, 4]), &[4, 3, 2, 1]));
        assert!(is(after(&[0, 1, 2, 3]).without(|id| id.index() == 2), &[3, 1, 0]));
    }
}

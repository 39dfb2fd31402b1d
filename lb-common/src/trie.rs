//! Longest-prefix match, in a trie that the daemon builds whole and that packets only read.
//!
//! A node checks the bits that all prefixes beneath it share, and picks one of its slots by the next 4 to 16 bits. With
//! about two slots for each prefix, most searches end in the first node. The kernel's own trie takes a step for each bit.

use bytemuck::{Pod, Zeroable};

use crate::flow::Address;

/// Each node takes at least `MIN_STRIDE` bits, or ends one half of the address.
pub const MAX_DEPTH: usize = 128 / MIN_STRIDE as usize + 2;
pub const MIN_STRIDE: u32 = 4;
pub const MAX_STRIDE: u32 = 16;

/// A value, or a node to go on with. All zeros are the value 0.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Link(u32);

impl Link {
    const NODE: u32 = 1 << 31;

    #[inline(always)]
    pub const fn value(value: u16) -> Self {
        Self(value as u32)
    }

    pub fn node(index: usize) -> Self {
        Self(Self::NODE | index as u32)
    }

    #[inline(always)]
    pub fn is_node(self) -> bool {
        self.0 & Self::NODE != 0
    }

    /// Zero for a node.
    #[inline(always)]
    pub fn as_value(self) -> u16 {
        if self.is_node() { 0 } else { self.0 as u16 }
    }
}

/// The first link of IPv4 and of IPv6.
pub type Roots = [Link; 2];

/// Nodes and slots lie in one array of these, with `SLOTS_PER_NODE` slots in the place of a node.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Node {
    /// What an address must have under `mask`, in its `half` as a big-endian number.
    pub bits: u64,
    pub mask: u64,
    /// For an address that has other bits.
    pub outside: Link,
    /// The slot of a node that has only one.
    pub own_slot: Link,
    /// Its index among all slots.
    pub first_slot: u32,
    /// The number of its slots, less one.
    pub slot_mask: u16,
    /// Where the bits that pick a slot end.
    pub shift: u8,
    pub half: u8,
}

pub const SLOTS_PER_NODE: usize = size_of::<Node>() / size_of::<Link>();

/// The array that tries lie in. Its indexes wrap around, so a damaged trie gives a wrong answer and no fault.
pub trait Nodes {
    fn node(&self, index: usize) -> Node;

    fn slot(&self, index: usize) -> Link;

    /// Where a link to a node leads this address.
    #[inline(always)]
    fn step(&self, link: Link, address: &Address) -> Link {
        let [front, back] = address.halves().map(u64::swap_bytes);
        let node = self.node((link.0 & !Link::NODE) as usize);
        let half = if node.half == 0 { front } else { back };
        if (half ^ node.bits) & node.mask == 0 {
            let number = half.wrapping_shr(node.shift.into()) & u64::from(node.slot_mask);
            self.slot(node.first_slot as usize + number as usize)
        } else {
            node.outside
        }
    }

    /// The value of the longest prefix that has the address. `depth` is `MAX_DEPTH`.
    #[inline(always)]
    fn search(&self, mut link: Link, address: &Address, depth: usize) -> u16 {
        for _ in 0..depth {
            if !link.is_node() {
                break;
            }
            link = self.step(link, address);
        }
        link.as_value()
    }
}

impl Nodes for [Node] {
    fn node(&self, index: usize) -> Node {
        self[index % self.len()]
    }

    fn slot(&self, index: usize) -> Link {
        let slots: &[Link] = bytemuck::cast_slice(self);
        slots[index % slots.len()]
    }
}

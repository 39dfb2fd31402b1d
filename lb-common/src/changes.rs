//! A CPU's ring of the entries that have changed, which flow sync reads.
//!
//! It holds only their places. The daemon reads the entries themselves, and finds by a scan what the ring has lost.

use bytemuck::{Pod, Zeroable};

use crate::backend::MAX_BACKENDS;

pub const RING_LEN: usize = 1 << 16;

#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An entry of the flow table is new, or has another state.
    Flow,
    /// A TCP flow's entry was made by a later packet than its SYN, so another node may have it too.
    TakenOver,
    NatOpened,
    /// One end of a NAT flow has answered, closed or reset.
    Nat,
    /// A remembered client is new, or established.
    Client,
    QuicId,
}

/// A `Kind` above the index of an entry.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Change(u32);

impl Change {
    const KIND: u32 = 29;

    #[inline(always)]
    pub fn new(kind: Kind, index: u32) -> Self {
        Self((kind as u32) << Self::KIND | index & ((1 << Self::KIND) - 1))
    }

    #[inline(always)]
    pub fn is(self, kind: Kind) -> bool {
        self.0 >> Self::KIND == kind as u32
    }

    pub fn kind(self) -> Option<Kind> {
        let all = [Kind::Flow, Kind::TakenOver, Kind::NatOpened, Kind::Nat, Kind::Client, Kind::QuicId];
        all.get((self.0 >> Self::KIND) as usize).copied()
    }

    pub fn index(self) -> usize {
        (self.0 & ((1 << Self::KIND) - 1)) as usize
    }
}

/// Positions count changes since the map was made. Change `n` lies at `n % RING_LEN`, and the CPU never waits for room.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Changes {
    /// The position of the next change.
    pub head: u64,
    /// The daemon has read those before this.
    pub read: u64,
    pub padding: [u64; 6],
    /// A bit for each backend whose entries' changes are wanted.
    pub watched: [u64; MAX_BACKENDS / 64],
    pub ring: [Change; RING_LEN],
}

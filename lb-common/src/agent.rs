//! The keys, values and limits of the agent's maps.

use bytemuck::{Pod, Zeroable};

use crate::flow::Address;

/// Four zero bytes and an address, so that the address is aligned behind the prefix length of a trie's key.
pub type Source = [u32; 5];
pub const SOURCE_BITS: u32 = 160;

#[inline(always)]
pub fn source(Address([a, b, c, d]): Address) -> Source {
    [0, a, b, c, d]
}

pub const MAX_VIPS: usize = 1024;
/// The host's own addresses, which tunnels may lead to.
pub const MAX_ADDRESSES: usize = 4096;
/// Networks that tunnels may come from.
pub const MAX_NETWORKS: usize = 256;
/// Backends that packets are passed on to.
pub const MAX_PEERS: usize = 4096;
/// Fragmented datagrams that one CPU can sum at a time.
pub const DATAGRAM_SUMS: u32 = 256;

/// The checksum of the fragments of a datagram that have come so far.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct DatagramSum {
    /// A hash of its addresses, protocol and id.
    pub key: u64,
    /// In nanoseconds on the monotonic clock.
    pub deadline: u64,
    pub sum: u32,
    pub received: u32,
    /// Zero until the last fragment has come.
    pub len: u32,
    /// The bytes that its checksum covers, as its UDP header says.
    pub covered: u32,
}

impl DatagramSum {
    /// As `covered`: no header says otherwise.
    pub const ALL: u32 = 0;
    /// As `covered`: it has no checksum.
    pub const NOTHING: u32 = u32::MAX;
}

//! The keys and limits of the agent's maps.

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

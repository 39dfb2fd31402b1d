//! Packets that the data path hands to the daemon to split. Each record is a `Path`, then the IP packet.

use bytemuck::{Pod, Zeroable};

use crate::clock::Seconds;
use crate::path::Path;

/// The longest packet that the data path can copy.
pub const MAX_LEN: usize = 1 << 14;
/// The most that the kernel sums in one call. A copy is padded to a multiple of this.
pub const CHECKSUM_CHUNK: usize = 512;
/// How far ahead the daemon promises to read them. It renews the promise every second.
pub const PROMISE: Seconds = Seconds(2);

/// One CPU's room for a copy of a packet, to hand over or to checksum.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Scratch {
    pub path: Path,
    pub packet: [u8; MAX_LEN + CHECKSUM_CHUNK],
}

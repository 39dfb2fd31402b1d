//! Packets that the data path hands to the daemon to split.

use bytemuck::{Pod, Zeroable};

/// The longest packet that the data path can copy.
pub const MAX_LEN: usize = 1 << 14;

/// Goes before the packet, which starts with its IP header.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Note {
    pub backend: u64,
}

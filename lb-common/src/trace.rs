//! What `lb trace` asks of the data path, and what it gets.

use bytemuck::{Pod, Zeroable};

use crate::backend::MAX_BACKENDS;
use crate::flow::Address;
use crate::rate::RateLimit;
use crate::service::SERVICE_IDS;

/// The bytes that are kept of a frame.
pub const SNAP_LEN: usize = 1536;
/// In a record, for no backend.
pub const NO_BACKEND: u32 = MAX_BACKENDS as u32;

/// One byte for each id, which is 1 if its packets are wanted.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Filter {
    pub network: Address,
    pub mask: Address,
    /// Packets a second, from each CPU.
    pub rate: u64,
    pub services: [u8; SERVICE_IDS],
    /// The entry after the last id is for `NO_BACKEND`.
    pub backends: [u8; MAX_BACKENDS + 8],
}

/// The frame follows it, as it arrived.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Record {
    /// On the monotonic clock.
    pub nanoseconds: u64,
    pub client: Address,
    pub len: u32,
    pub ifindex: u32,
    /// The XDP action.
    pub action: u32,
    /// A drop reason's number plus one, or 0.
    pub reason: u32,
    /// 0 for none.
    pub service: u32,
    pub backend: u32,
    /// `REQUEST` for a packet to a VIP, or `REPLY` for one that NAT sent back to a client; and perhaps `AT_LIMIT`.
    pub role: u32,
    /// Wanted packets that this CPU has left out since its last record.
    pub missed: u32,
}

impl Record {
    pub const REQUEST: u32 = 1;
    pub const REPLY: u32 = 2;
    /// It is the last that this CPU may report in this second.
    pub const AT_LIMIT: u32 = 4;
}

/// One CPU's record while its packet passes through the stages.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Draft {
    pub rate_limit: RateLimit,
    /// This and the frame after it go to the daemon.
    pub record: Record,
    pub frame: [u8; SNAP_LEN],
}

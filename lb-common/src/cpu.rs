//! All that belongs to one CPU, in one map value, so that a packet needs one lookup for it.

use bytemuck::{Pod, Zeroable};

use crate::backend::MAX_BACKENDS;
use crate::changes::Changes;
use crate::counters::{Counters, Traffic};
use crate::queue::Queue;
use crate::rate::{Pacer, RateLimit};

/// Room for what passes through a tail call. Any release may lay it out anew: what an earlier one has left there can
/// at most keep one packet out of a trace.
pub type ContextRoom = [u64; 50];

/// The map has one for each possible CPU, and two more for counts that no CPU made; see `ExtraRow`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Cpu {
    pub syns: Pacer,
    /// The daemon sets it while `lb trace` runs.
    pub is_tracing: u64,
    pub queue: Queue,
    pub context: ContextRoom,
    pub replies: RateLimit,
    pub splits: RateLimit,
    /// The silent NAT connections that new flows have pushed out, less the handshakes that have finished since.
    pub nat_debt: u64,
    pub counters: Counters,
    /// By `quic::Count`.
    pub quic: [u64; 7],
    /// The daemon sets it while flow sync is on.
    pub is_syncing: u64,
    pub traffic: [Traffic; MAX_BACKENDS],
    pub changes: Changes,
}

const _: () = assert!(size_of::<Cpu>().is_multiple_of(64), "CPUs must share no cache line");

/// The values that follow those of the CPUs.
#[derive(Clone, Copy)]
pub enum ExtraRow {
    /// What the daemon counts when it applies a CPU's queued notes.
    Daemon,
    /// What was counted in the maps of layout version 1.
    Migrated,
}

impl ExtraRow {
    pub const COUNT: usize = 2;
}

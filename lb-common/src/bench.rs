//! The traffic of `lb bench`.

use bytemuck::{Pod, Zeroable};

/// A backend's MAC address is this, then its number.
pub const BACKEND_PREFIX: [u8; 4] = [2, 0x6c, 0x62, 0];
pub const MAX_BACKENDS: usize = 4096;
/// The shortest frames, in IPv4 and in IPv6. This much of each is written anew.
pub const MIN_FRAME: [usize; 2] = [64, 80];
/// Flows of one client address.
pub const PORTS: u32 = 1024;

/// What one generator sends. Flow `n` adds `n / PORTS` to the template's source address, `n % PORTS` to its source
/// port, and `n % services` to its destination port.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Stream {
    pub template: [u8; MIN_FRAME[1]],
    pub frame_len: u32,
    pub first_flow: u32,
    pub flows: u32,
    /// Coprime to `flows`, so that each comes once a round, in scattered order.
    pub stride: u32,
    pub services: u32,
    pub cursor: u32,
    pub sent: u64,
}

/// Starts the MAC address of a frame that only sets the loop going.
pub const SEED_PREFIX: [u8; 4] = [2, 0x5e, 0xed, 0];
/// The loop runs on CPUs with lower numbers.
pub const LOOP_CPUS: u32 = 1024;

//! The records, and what else the NAT table stores.

use bytemuck::{Pod, Zeroable};

use super::{MAX_SOURCES, RecordState};
use crate::entry::Entry;
use crate::flow::{Address, Ports};

/// The way back to a client: where its last packet came from.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ReturnPath {
    /// The last hop's MAC address, then ours.
    pub macs: [u8; 12],
    pub vlan: u16,
    pub mtu: u16,
    pub ifindex: u32,
}

/// What does not change while a flow lasts. The backend's address and port are in its path.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Translation {
    pub client: Address,
    pub vip: Address,
    pub source: Address,
    pub ports: Ports,
    pub source_port: u16,
    pub backend_port: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Record {
    pub state: RecordState,
    pub translation: Translation,
    pub return_path: ReturnPath,
    /// The client's next sequence number, as the backend last acknowledged it.
    pub expected: u32,
}

/// The backend's next sequence number, as the client last acknowledged it. A reset for the client needs it. It lies in a
/// second array, which only the services that may reset their flows write.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ClientAck(u64);

impl ClientAck {
    #[inline(always)]
    pub fn new(state: RecordState, acknowledged: u32) -> Self {
        Self(u64::from(state.uses() + 1) << 32 | u64::from(acknowledged))
    }

    /// None if it was not written for the flow that has the record now.
    pub fn of(self, state: RecordState) -> Option<u32> {
        (self.0 >> 32 == u64::from(state.uses() + 1)).then_some(self.0 as u32)
    }
}

/// Whether a backend will either take a client's reset or answer it. One outside its window it ignores in silence, and
/// so must we, or anyone could end an idle flow.
#[inline(always)]
pub fn is_plausible_reset(sequence: u32, expected: u32) -> bool {
    sequence.wrapping_sub(expected) < 1 << 16
}

/// Leads a datagram's later fragments to the record that its first one met.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct FragmentRecord {
    /// The datagram's tag and deadline.
    pub entry: Entry,
    pub record: u32,
    /// The record's uses, times two, plus the side.
    pub uses_and_side: u32,
}

/// The sources and ports of one family.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Sources {
    /// With none, each backend's path gives the source.
    pub count: u32,
    pub first_port: u16,
    pub port_count: u16,
    pub addresses: [Address; MAX_SOURCES],
    /// One bit for each port that the host uses, or that lies outside the range of all nodes.
    pub taken: [u64; 1024],
}

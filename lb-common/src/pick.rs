//! What a service needs that picks the backends of its new flows by more than their hash.

use bytemuck::{Pod, Zeroable};

use crate::backend::{BackendId, MAX_BACKENDS};
use crate::clock::Seconds;
use crate::flow::Address;
use crate::quic::{IdLayout, SERVERS, Server, UsualLength};
use crate::service::SERVICE_IDS;

/// The backends that one new flow may look at.
pub const MAX_SCANNED: u32 = 256;

#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Method(u32);

impl Method {
    /// The slot's owner, if it has room.
    pub const HASH: Self = Self(0);
    pub const ROUND_ROBIN: Self = Self(1);
    pub const LEAST_FLOWS: Self = Self(2);
    /// The first in the list that has room.
    pub const FIRST: Self = Self(3);
}

/// One service's. With all zeros, every new flow goes to its slot's owner.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Policy {
    pub method: Method,
    /// Its part of the candidates.
    pub first: u32,
    pub count: u32,
    /// The sum of their weights.
    pub total_weight: u32,
    /// How far each turn of round-robin moves along the weights. It has no factor in common with their sum.
    pub stride: u32,
    /// Zero for none.
    pub persistence: Seconds,
    /// The backend that is this host, or `BackendId::NONE`.
    pub own_backend: BackendId,
    pub quic_lb: IdLayout,
    /// The bits of a client's address that persistence goes by, in IPv4 and in IPv6.
    pub masks: [Address; 2],
}

/// A backend that takes new flows.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Candidate {
    pub backend: BackendId,
    pub weight: u32,
    /// The sum of the weights before it in its service's list.
    pub start: u32,
}

/// It is replaced whole.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Policies {
    pub services: [Policy; SERVICE_IDS],
    pub candidates: [Candidate; MAX_BACKENDS],
    /// Each backend's `max_flows`, or zero.
    pub limits: [u32; MAX_BACKENDS],
    /// The backends that have a `server_id`.
    pub servers: [Server; SERVERS],
    /// By backend: 1 if it is among them.
    pub has_server_id: [u8; MAX_BACKENDS],
}

/// Two sets of policies, of which one is in use while the daemon writes the other.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Picks {
    pub side: u64,
    /// Each service's turns so far, on all CPUs.
    pub turns: [u64; SERVICE_IDS],
    /// For each service, a bit for each length of QUIC id that it has learned.
    pub id_lengths: [u64; SERVICE_IDS],
    pub usual_id_lengths: [UsualLength; MAX_BACKENDS],
    pub sides: [Policies; 2],
}

/// Where among the weights a turn falls. Any `total_weight` turns in a row fall on each place once.
#[inline(always)]
pub fn position(turn: u64, stride: u32, total_weight: u32) -> u32 {
    let total = u64::from(total_weight).max(1);
    (turn % total * u64::from(stride) % total) as u32
}

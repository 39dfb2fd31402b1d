//! The shape of the flow table, and where in it a flow may lie.

use bytemuck::{Pod, Zeroable};

pub use crate::entry::WAYS;
use crate::entry::{Entry, Tag};
use crate::flow::{Address, Flow, FlowHasher, Ports, Protocol};

/// One cache line of entries.
pub type Bucket = [Entry; WAYS];

/// Who an entry belongs to. It lies in a second array, so that a bucket fits one cache line.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Client {
    pub address: Address,
    pub ports: Ports,
}

impl Client {
    #[inline(always)]
    pub fn of(flow: &Flow) -> Self {
        Self { address: flow.client, ports: flow.ports }
    }

    #[inline(always)]
    pub fn is(&self, other: &Self) -> bool {
        self.address.is(&other.address) && self.ports == other.ports
    }
}

/// The clients of one bucket.
pub type Clients = [Client; WAYS];

/// The size of a flow table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BucketCount(pub u32);

impl BucketCount {
    /// 1.7 entries a flow. Small tables get a floor, as a few buckets fill unevenly.
    pub fn for_flows(flows: u32) -> Self {
        Self((u64::from(flows) * 17).div_ceil(10 * WAYS as u64).max(64) as u32)
    }
}

/// A flow's tag and its three buckets.
///
/// The first lies in the front quarter of the table, and the others in the rest. A table that is far from full then
/// keeps its flows close together, where the CPU's caches can hold them.
#[derive(Clone, Copy, Debug)]
pub struct FlowHash {
    hash: u64,
    buckets: BucketCount,
    pub tag: Tag,
}

impl FlowHash {
    #[inline(always)]
    pub fn new(secret: &impl FlowHasher, flow: &Flow, buckets: BucketCount) -> Self {
        Self::from_bits(secret.hash(flow), flow.protocol, buckets)
    }

    #[inline(always)]
    pub fn from_bits(hash: u64, protocol: Protocol, buckets: BucketCount) -> Self {
        Self { hash, buckets, tag: Tag::new(hash as u32, protocol) }
    }

    #[inline(always)]
    pub fn bits(&self) -> u64 {
        self.hash
    }

    /// The same flow in a table of another size.
    #[inline(always)]
    pub fn resized(self, buckets: BucketCount) -> Self {
        Self { buckets, ..self }
    }

    #[inline(always)]
    pub fn first(&self) -> u32 {
        self.among(self.buckets.0 / 4, 0)
    }

    /// Where the flow goes when the first is full. `choice` is 1 or 2.
    #[inline(always)]
    pub fn spare(&self, choice: u32) -> u32 {
        let front = self.buckets.0 / 4;
        front + self.among(self.buckets.0 - front, choice)
    }

    #[inline(always)]
    pub fn all(&self) -> [u32; 3] {
        [self.first(), self.spare(1), self.spare(2)]
    }

    /// One of two buckets anywhere in the table, as NAT's index uses. `choice` is 0 or 1.
    #[inline(always)]
    pub fn anywhere(&self, choice: u32) -> u32 {
        self.among(self.buckets.0, choice)
    }

    #[inline(always)]
    fn among(&self, buckets: u32, choice: u32) -> u32 {
        let hash = match choice {
            0 => self.hash,
            1 => self.hash.wrapping_mul(0x9e37_79b9_7f4a_7c15),
            _ => self.hash.wrapping_mul(0xd6e8_feb8_6659_fd93),
        };
        (((hash >> 32) * u64::from(buckets)) >> 32) as u32
    }
}

//! The table of modes `fullnat` and `nat`.
//!
//! One record serves both directions of a flow. Its *home* is the hash of what the backend sees, so that a reply finds
//! it in one step. A record whose home is taken is *displaced*: it lies in any free place, and replies find it through
//! the index. The client's packets always go through the index.

mod index;
mod reclaim;
mod record;
mod state;

pub use self::index::IndexEntry;
pub use self::reclaim::ReclaimRank;
pub use self::record::{
    ClientAck, FragmentRecord, Record, ReturnPath, Sources, Translation, is_plausible_reset,
};
pub use self::state::{Progress, RecordState, Side};
use crate::backend::BackendId;
use crate::bucket::{BucketCount, FlowHash, WAYS};
use crate::flow::{Flow, FlowHasher, split_mix};

/// Source addresses in the pool of one family.
pub const MAX_SOURCES: usize = 256;
/// Ports that a new flow tries, and places that a displaced record tries.
pub const TRIES: u32 = 128;
/// Ports that a new flow tries for a free home, before it takes one whose record will be displaced.
pub const TRIES_FOR_A_HOME: u32 = 16;
/// The silent connections that new flows on one CPU may push out before any of them has finished its handshake. A flood of
/// made-up SYNs finishes none.
pub const MAX_DEBT: u64 = 16;
pub const FRAGMENT_RECORDS: usize = 1 << 16;

/// The size of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordCount(pub u32);

impl RecordCount {
    pub fn for_flows(flows: u32) -> Self {
        Self((flows + flows / 2).max(1024))
    }

    /// The number of the record that a hash leads to.
    #[inline(always)]
    pub fn pick(self, hash: u64) -> u32 {
        (((hash >> 32) * u64::from(self.0)) >> 32) as u32
    }

    /// A flow's hash in the index, for `affinity = "packet"`. It has a record for each backend.
    #[inline(always)]
    pub fn hash_with(self, secret: &impl FlowHasher, flow: &Flow, backend: BackendId) -> FlowHash {
        FlowHash::from_bits(
            split_mix(secret.hash(flow), backend.index() as u64),
            flow.protocol,
            self.buckets(),
        )
    }

    /// The size of the index.
    #[inline(always)]
    pub fn buckets(self) -> BucketCount {
        BucketCount(self.0 * 2 / WAYS as u32)
    }
}

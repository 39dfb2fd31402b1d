//! The table of the clients whose backend a service remembers.
//!
//! A client has one `Entry`, in either of two buckets. The entry is *half-open* until the client has finished a handshake
//! or opened a second UDP flow, and *established* from then on. A new client never takes an established entry before its
//! deadline, so a flood of made-up sources only pushes out its own.
//!
//! QUIC's connection ids have a second table of the same kind. An entry's place depends on this node's secret, so each
//! table also holds its entries' digests, by which a peer finds their places in its own.

use bytemuck::{Pod, Zeroable};

use crate::backend::BackendId;
use crate::bucket::{BucketCount, FlowHash, WAYS};
use crate::clock::{MAX_TIMEOUT, Seconds, Time};
use crate::entry::{Entry, State};
use crate::flow::{Address, Flow, FlowHasher, Ports, Protocol, mix};
use crate::service::ServiceId;

pub const ENTRIES: usize = 1 << 21;
/// With more clients than this, a new one may find both its buckets full.
pub const MAX_CLIENTS: u64 = 1_500_000;
/// The entries that one client may have.
pub const CANDIDATES: usize = 2 * WAYS;
const BUCKETS: BucketCount = BucketCount((ENTRIES / WAYS) as u32);

/// Stands for a client or a QUIC id. Peers exchange these, so they must be the same in every release.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Digest(pub u64);

impl Digest {
    #[inline(always)]
    pub fn of_client(client: &Address, mask: &Address) -> Self {
        let ([front, back], [front_mask, back_mask]) = (client.halves(), mask.halves());
        Self(front & front_mask ^ mix(back & back_mask))
    }
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Table {
    pub entries: [Entry; ENTRIES],
    /// Each is written just after its entry.
    pub digests: [Digest; ENTRIES],
}

/// A client of a service. Two whose tags collide share a backend, which harms neither.
#[derive(Clone, Copy)]
pub struct ClientKey(FlowHash);

impl ClientKey {
    #[inline(always)]
    pub fn new(secret: &impl FlowHasher, service: ServiceId, digest: Digest) -> Self {
        Self::from_bits(hash_in(secret, service, &Address::from_halves([digest.0, 0])))
    }

    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self(FlowHash::from_bits(bits, Protocol::Tcp, BUCKETS))
    }

    #[inline(always)]
    pub fn bits(&self) -> u64 {
        self.0.bits()
    }

    /// The index of one of its `CANDIDATES`.
    #[inline(always)]
    pub fn index(&self, number: usize) -> usize {
        self.0.anywhere((number / WAYS) as u32) as usize * WAYS + self.0.tag.way(number % WAYS)
    }

    #[inline(always)]
    pub fn owns(&self, entry: Entry) -> bool {
        entry.tag() == self.0.tag
    }

    #[inline(always)]
    pub fn entry(&self, backend: BackendId, state: State, now: Time, span: Seconds) -> Entry {
        Entry::new(self.0.tag, backend, state, now.after(span.min(MAX_TIMEOUT)))
    }
}

/// The hash of a client of a service.
#[inline(always)]
pub fn hash_in(secret: &impl FlowHasher, service: ServiceId, client: &Address) -> u64 {
    let ports = Ports(service.index() as u32);
    secret.hash(&Flow { client: *client, vip: Address([0; 4]), ports, protocol: Protocol::Tcp })
}

/// How readily a new client takes an entry: the greatest goes first, and zero never.
#[inline(always)]
pub fn rank(entry: Entry, now: Time) -> u32 {
    if entry == Entry::EMPTY || entry.is_overdue(now) {
        1 << Time::BITS
    } else if entry.state() == State::Established {
        0
    } else {
        (1 << Time::BITS) - 1 - entry.deadline().since(now).0
    }
}

/// `old`, made to last as long as `new`, and established if either is. Neither may be overdue.
#[inline(always)]
pub fn renewed(old: Entry, new: Entry, now: Time) -> Entry {
    let deadline = now.after(old.deadline().since(now).max(new.deadline().since(now)));
    old.with(if new.state() == State::Established { State::Established } else { old.state() }, deadline)
}

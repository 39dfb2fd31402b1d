//! The index, which leads the client's packets to their record, and replies to a displaced one.

use lb_common::backend::BackendId;
use lb_common::bucket::{FlowHash, WAYS};
use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Protocol};
use lb_common::nat::{IndexEntry, ReclaimRank, Side};
use lb_common::symbol::Symbol;

use super::records::{self, NatRecord};
use crate::bpf::hint::opaque;
use crate::bpf::link::Array;
use crate::bpf::pointer::Ptr;
use crate::tables::services;

/// The entries that one flow may have: those of two buckets.
const CANDIDATES: usize = 2 * WAYS;

#[inline(always)]
pub fn hash(flow: &Flow) -> FlowHash {
    FlowHash::new(&services::secret(), flow, records::count().buckets())
}

/// With `affinity = "packet"`, a client's flow has a record for each backend.
#[inline(always)]
pub fn hash_with(flow: &Flow, backend: BackendId) -> FlowHash {
    records::count().hash_with(&services::secret(), flow, backend)
}

#[inline(always)]
fn bucket(hash: &FlowHash, choice: u32) -> Result<Ptr<[IndexEntry; WAYS]>, DropReason> {
    Array::<[IndexEntry; WAYS], { Symbol::NatIndex.mark() }>::get(hash.anywhere(choice))
}

#[inline(always)]
fn candidate(hash: &FlowHash, number: usize) -> Result<Ptr<IndexEntry>, DropReason> {
    Ok(bucket(hash, (number / WAYS) as u32)?.at(opaque(hash.tag.way(number % WAYS))))
}

/// The first record that an entry with the flow's tag leads to, and that is wanted.
#[inline(always)]
pub fn find(hash: &FlowHash, is_wanted: impl Fn(NatRecord) -> bool) -> Option<NatRecord> {
    for choice in 0..2 {
        let entries = bucket(hash, choice).ok()?;
        for step in 0..opaque(WAYS) {
            let entry = entries.at(opaque(hash.tag.way(step))).load();
            if entry.difference(hash.tag) == 0
                && let Ok(record) = NatRecord::open(entry.record())
                && is_wanted(record)
            {
                return Some(record);
            }
        }
    }
    None
}

/// The record behind the first entry with the flow's tag. It costs the verifier far less than `find`, and can miss.
#[inline(always)]
pub fn first_hint(hash: &FlowHash) -> Option<NatRecord> {
    let within = |choice| {
        let (entries, first) = (bucket(hash, choice).ok()?, opaque(hash.tag.way(0)));
        (0..WAYS).map(|step| entries.at(first ^ step).load()).find(|entry| entry.difference(hash.tag) == 0)
    };
    NatRecord::open(within(0).or_else(|| within(1))?.record()).ok()
}

/// Frees a record whose handshake has stalled or whose connection has ended, so that a flow with this hash finds an entry.
/// Returns 0 if there is none. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
pub fn make_room(hash: u64, now: Time) -> u32 {
    let hash = FlowHash::from_bits(hash, Protocol::Tcp, records::count().buckets());
    for number in 0..opaque(CANDIDATES) {
        let Ok(entry) = candidate(&hash, number) else { break };
        if let Ok(record) = NatRecord::open(entry.load().record())
            && records::rank_of(record.state, now) >= ReclaimRank::UNUSED
            && record.free()
        {
            return 1;
        }
    }
    0
}

/// Makes the packets from one side of a new record lead to it. It takes the first entry that is unused, or that leads to
/// a record which the new one `supersedes`, so a search meets the new record first. False if there is no room.
#[inline(always)]
pub fn insert(
    hash: &FlowHash,
    side: Side,
    record: NatRecord,
    now: Time,
    supersedes: impl Fn(NatRecord) -> bool,
) -> bool {
    let new = IndexEntry::new(hash.tag, side, record.state, record.number);
    for number in 0..opaque(CANDIDATES) {
        let Ok(entry) = candidate(hash, number) else { break };
        let old = entry.load();
        let Ok(other) = NatRecord::open(old.record()) else { continue };
        let is_free = if !old.is_current(other.state) {
            true
        } else if old.leads_replies() {
            // Without this entry nothing shows that the record has its port, so a late packet must not bring it back.
            !old.is_needed_by(other.state, now) && other.free()
        } else {
            !old.is_needed_by(other.state, now) || old.difference(hash.tag) == 0 && supersedes(other)
        };
        if is_free && entry.compare_exchange(old, new) == old {
            return true;
        }
    }
    false
}

//! The flow table.

use lb_common::bucket::{Bucket, BucketCount, Client, Clients, FlowHash, WAYS};
use lb_common::changes::Kind;
use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::entry::{Entry, Tag};
use lb_common::eviction::EvictionRank;
use lb_common::flow::{Flow, Protocol};
use lb_common::rules::FlowEvent;
use lb_common::symbol::Symbol;
use lb_common::tracking::{Entries, EntryIndex, Found};

use super::cpu::Cpu;
use super::services;
use crate::bpf::hint::{greater, opaque};
use crate::bpf::link::{Array, Value, linked_u32};
use crate::bpf::pointer::{Ptr, field};

/// In an `EntryIndex`, says that the entry lies in the table that a resize is emptying.
const IN_OLD_TABLE: u32 = 1 << 31;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Table {
    Current,
    /// Without a resize its size is zero, and the verifier removes the code for it.
    Old,
}

impl Table {
    #[inline(always)]
    fn of(index: EntryIndex) -> Self {
        if Self::Old.size().0 != 0 && index.0 & IN_OLD_TABLE != 0 { Self::Old } else { Self::Current }
    }

    #[inline(always)]
    fn size(self) -> BucketCount {
        BucketCount(match self {
            Self::Current => linked_u32::<{ Symbol::BucketCount.mark() }>(),
            Self::Old => linked_u32::<{ Symbol::OldBucketCount.mark() }>(),
        })
    }

    #[inline(always)]
    fn bucket(self, number: u32) -> Result<Ptr<Bucket>, DropReason> {
        let (number, len) = (number as usize, self.size().0 as usize);
        match self {
            Self::Current => Value::<Bucket, { Symbol::Flows.mark() }>::element(number, len),
            Self::Old => Value::<Bucket, { Symbol::OldFlows.mark() }>::element(number, len),
        }
    }

    #[inline(always)]
    fn clients(self, bucket: u32) -> Result<Ptr<Clients>, DropReason> {
        match self {
            Self::Current => Array::<Clients, { Symbol::Clients.mark() }>::get(bucket),
            Self::Old => Array::<Clients, { Symbol::OldClients.mark() }>::get(bucket),
        }
    }

    #[inline(always)]
    fn found(self, bucket: u32, way: usize, entry: Entry) -> Found {
        let table = if self == Self::Old { IN_OLD_TABLE } else { 0 };
        Found { index: EntryIndex((bucket * WAYS as u32 + way as u32) | table), entry }
    }

    /// The first entry that is wanted, in the order in which a flow with this tag goes through a bucket.
    #[inline(always)]
    fn search(self, bucket: u32, tag: Tag, is_wanted: impl Fn(Entry) -> bool) -> Option<Found> {
        // Opaque, or LLVM would keep all eight ways on the stack for the next search.
        let (entries, first) = (self.bucket(bucket).ok()?, opaque(tag.way(0)) % WAYS * size_of::<Entry>());
        for step in 0..WAYS {
            let offset = first ^ (step * size_of::<Entry>());
            let entry = entries.at_byte(offset).load();
            if is_wanted(entry) {
                return Some(self.found(bucket, offset / size_of::<Entry>(), entry));
            }
        }
        None
    }

    #[inline(always)]
    fn find(self, hash: &FlowHash) -> Option<Found> {
        let has_tag = |entry: Entry| entry.tag() == hash.tag;
        // A spare bucket seldom has the flow, and to rule that out in the order of memory takes half the instructions.
        let in_spare = |choice| {
            let (bucket, entries) = (hash.spare(choice), self.bucket(hash.spare(choice)).ok()?);
            if (0..WAYS).any(|way| has_tag(entries.at(way).load())) {
                self.search(bucket, hash.tag, has_tag)
            } else {
                None
            }
        };
        self.search(hash.first(), hash.tag, has_tag).or_else(|| in_spare(1)).or_else(|| in_spare(2))
    }
}

#[inline(always)]
fn bucket_and_way(index: EntryIndex) -> (u32, usize) {
    ((index.0 & !IN_OLD_TABLE) / WAYS as u32, opaque(index.0 as usize))
}

#[inline(always)]
fn entry_at(index: EntryIndex) -> Result<Ptr<Entry>, DropReason> {
    let (bucket, way) = bucket_and_way(index);
    Ok(Table::of(index).bucket(bucket)?.at(way))
}

#[inline(always)]
fn client_at(index: EntryIndex) -> Result<Ptr<Client>, DropReason> {
    let (bucket, way) = bucket_and_way(index);
    Ok(Table::of(index).clients(bucket)?.at(way))
}

/// The index of the entry that a flow takes whose first bucket is full. Each bucket is for when those before it have no
/// stale entry. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn best_victim(hash: u64, tag: Tag, now: Time) -> u32 {
    let hash = FlowTable::hash_from_bits(hash, Protocol::Tcp);
    // A rank above an index.
    let mut best = best_in(hash.first(), tag, now);
    for choice in 1..=opaque(2) {
        if EvictionRank((best >> 32) as u32) >= EvictionRank::STALE {
            break;
        }
        let bucket = hash.spare(choice as u32);
        if let Some(empty) = Table::Current.search(bucket, tag, |entry| entry == Entry::EMPTY) {
            return empty.index.0;
        }
        let other = best_in(bucket, tag, now);
        if other >> 32 > best >> 32 {
            best = other;
        }
    }
    best as u32
}

/// The greatest rank in a bucket, above the index of the entry that has it.
#[inline(always)]
fn best_in(bucket: u32, tag: Tag, now: Time) -> u64 {
    let (Ok(entries), mut best) = (Table::Current.bucket(bucket), 0_usize) else { return 0 };
    for step in 0..opaque(WAYS) {
        // Ties go to the flow's earliest step. Under a flood all half-open entries have the same age, and with one order
        // for all flows the flood would take every new entry again at once.
        let rank = EvictionRank::of_used(entries.at(opaque(tag.way(step))).load(), now);
        let score = rank.0 as usize * WAYS + (WAYS - 1 - step);
        best = greater(best, score);
    }
    ((best / WAYS) as u64) << 32 | u64::from(bucket * WAYS as u32 + tag.way(!best % WAYS) as u32)
}

pub struct FlowTable;

impl FlowTable {
    #[inline(always)]
    pub fn hash(flow: &Flow) -> FlowHash {
        FlowHash::new(&services::secret(), flow, Table::Current.size())
    }

    #[inline(always)]
    pub fn hash_from_bits(bits: u64, protocol: Protocol) -> FlowHash {
        FlowHash::from_bits(bits, protocol, Table::Current.size())
    }

    /// Starts to bring a bucket into the cache. eBPF has no prefetch, so it is a load whose result nothing waits for.
    #[inline(always)]
    pub fn prefetch(bucket: u32) {
        if let Ok(entries) = Table::Current.bucket(bucket) {
            entries.at(0).load();
        }
    }

    /// The same for what a packet with this event most likely needs.
    #[inline(always)]
    pub fn prefetch_for(hash: &FlowHash, event: FlowEvent) {
        Self::prefetch(hash.first());
        if event == FlowEvent::OPEN {
            Self::prefetch(hash.spare(1));
            Self::prefetch(hash.spare(2));
        } else {
            Self::prefetch_client(hash);
        }
    }

    /// For the entry that the flow most likely has or gets.
    #[inline(always)]
    pub fn prefetch_client(hash: &FlowHash) {
        if let Ok(clients) = Table::Current.clients(hash.first()) {
            field!(clients.at(opaque(hash.tag.way(0))), ports).load();
        }
    }

    #[inline(always)]
    pub fn find_in_bucket(bucket: u32, tag: Tag) -> Option<Found> {
        Table::Current.search(bucket, tag, |entry| entry.tag() == tag)
    }
}

impl Entries for FlowTable {
    #[inline(always)]
    fn find(&self, hash: &FlowHash) -> Option<Found> {
        let (found, old_size) = (Table::Current.find(hash), Table::Old.size());
        if found.is_some() || old_size.0 == 0 { found } else { Table::Old.find(&hash.resized(old_size)) }
    }

    #[inline(always)]
    fn most_evictable(&self, hash: &FlowHash, now: Time) -> Option<Found> {
        if let Some(empty) = Table::Current.search(hash.first(), hash.tag, |entry| entry == Entry::EMPTY) {
            return Some(empty);
        }
        let index = EntryIndex(best_victim(hash.bits(), hash.tag, now));
        Some(Found { index, entry: entry_at(index).ok()?.load() })
    }

    #[inline(always)]
    fn belongs_to(&self, index: EntryIndex, client: &Client) -> bool {
        client_at(index).is_ok_and(|stored| {
            client.is(&Client {
                address: field!(stored, address).address(),
                ports: field!(stored, ports).read(),
            })
        })
    }

    #[inline(always)]
    fn update(&self, old: Found, new: Entry) {
        if new != old.entry
            && let Ok(entry) = entry_at(old.index)
        {
            entry.compare_exchange(old.entry, new);
        }
    }

    #[inline(always)]
    fn take(&self, old: Found, new: Entry, client: &Client) -> Entry {
        let Ok(entry) = entry_at(old.index) else { return Entry(!old.entry.0) };
        let before = entry.compare_exchange(old.entry, new);
        if before == old.entry
            && let Ok(stored) = client_at(old.index)
        {
            field!(stored, address).set_address(&client.address);
            field!(stored, ports).write(client.ports);
        }
        before
    }
}

/// The flow table, which tells flow sync of each update that gives an entry another state.
pub struct Reporting(pub Cpu);

impl Entries for Reporting {
    #[inline(always)]
    fn find(&self, hash: &FlowHash) -> Option<Found> {
        FlowTable.find(hash)
    }

    #[inline(always)]
    fn most_evictable(&self, hash: &FlowHash, now: Time) -> Option<Found> {
        FlowTable.most_evictable(hash, now)
    }

    #[inline(always)]
    fn belongs_to(&self, index: EntryIndex, client: &Client) -> bool {
        FlowTable.belongs_to(index, client)
    }

    #[inline(always)]
    fn update(&self, old: Found, new: Entry) {
        FlowTable.update(old, new);
        if new.state_bits() != old.entry.state_bits() {
            self.0.report(Kind::Flow, old.index.0, new.backend());
        }
    }

    #[inline(always)]
    fn take(&self, old: Found, new: Entry, client: &Client) -> Entry {
        FlowTable.take(old, new, client)
    }
}

//! The flow table, from userspace.

use std::cmp::Reverse;
use std::sync::atomic::Ordering;

use anyhow::Result;
use lb_common::bucket::{Bucket, BucketCount, Client, Clients, FlowHash, WAYS};
use lb_common::clock::Time;
use lb_common::entry::{Entry, State, Tag};
use lb_common::eviction::EvictionRank;
use lb_common::flow::{Address, Flow, HashKey};
use lb_common::tracking::{Entries, EntryIndex, Found};

use super::mapped::Mapped;
use super::pins::{Pins, create_pinned};

pub struct FlowTable {
    /// A resized table is pinned beside the old under the next number.
    pub(super) number: u32,
    pub(super) buckets: Mapped<Bucket>,
    pub(super) clients: Mapped<Clients>,
}

impl FlowTable {
    /// The buckets are pinned last and removed first, so a table whose buckets are pinned is whole.
    pub(super) fn create(pins: &Pins, number: u32, size: BucketCount) -> Result<Self> {
        Self::unpin(pins, number)?;
        let table = create_pinned(pins, &format!("clients_{number}"), size.0 as usize).and_then(|clients| {
            Ok(Self {
                number,
                clients,
                buckets: create_pinned(pins, &format!("flows_{number}"), size.0 as usize)?,
            })
        });
        table.inspect_err(|_| drop(Self::unpin(pins, number)))
    }

    pub(super) fn open(pins: &Pins, number: u32) -> Result<Self> {
        let buckets = Mapped::open(&pins.path(&format!("flows_{number}")), None)?;
        let clients = Mapped::open(&pins.path(&format!("clients_{number}")), Some(buckets.len()))?;
        Ok(Self { number, buckets, clients })
    }

    pub(super) fn unpin(pins: &Pins, number: u32) -> Result<()> {
        pins.remove(&format!("flows_{number}"))?;
        pins.remove(&format!("clients_{number}"))
    }

    pub fn size(&self) -> BucketCount {
        BucketCount(self.buckets.len() as u32)
    }

    pub fn hash(&self, secret: &HashKey, flow: &Flow) -> FlowHash {
        FlowHash::new(secret, flow, self.size())
    }

    /// Every entry that is not empty.
    pub fn entries(&self) -> impl Iterator<Item = Found> {
        let all = self.buckets.all_words().iter().enumerate();
        all.map(|(index, word)| Found {
            index: EntryIndex(index as u32),
            entry: Entry(word.load(Ordering::Relaxed)),
        })
        .filter(|found| found.entry != Entry::EMPTY)
    }

    pub fn get(&self, index: EntryIndex) -> Entry {
        Entry(self.buckets.all_words()[index.0 as usize].load(Ordering::Acquire))
    }

    /// The entries of a bucket, in the order in which a flow with this tag goes through them.
    pub(super) fn ways(&self, bucket: u32, tag: Tag) -> impl Iterator<Item = Found> + Clone {
        let indexes = (0..WAYS).map(move |step| EntryIndex(bucket * WAYS as u32 + tag.way(step) as u32));
        indexes.map(|index| Found { index, entry: self.get(index) })
    }

    /// The entries of its buckets, in the order that the data path searches them.
    pub fn candidates(&self, hash: &FlowHash) -> impl Iterator<Item = Found> {
        let tag = hash.tag;
        hash.all().into_iter().flat_map(move |bucket| self.ways(bucket, tag))
    }

    /// Clears a flow's second entry, which the data path would never find. False if it has none.
    pub fn remove_duplicate(&self, hash: &FlowHash, client: &Client) -> bool {
        let is_own = |found: &Found| found.entry.tag() == hash.tag && self.belongs_to(found.index, client);
        let mut own = self.candidates(hash).filter(is_own);
        // Two of a flow's buckets may be the same one.
        let second = own.next().and_then(|first| own.find(|found| found.index != first.index));
        second.is_some_and(|found| self.replace(found.index, found.entry, Entry::EMPTY))
    }

    /// False if the data path changed the entry first.
    pub fn replace(&self, index: EntryIndex, old: Entry, new: Entry) -> bool {
        self.compare_exchange(index, old, new) == old
    }

    fn compare_exchange(&self, index: EntryIndex, old: Entry, new: Entry) -> Entry {
        let word = &self.buckets.all_words()[index.0 as usize];
        Entry(
            word.compare_exchange(old.0, new.0, Ordering::SeqCst, Ordering::SeqCst)
                .unwrap_or_else(|found| found),
        )
    }

    pub fn client(&self, index: EntryIndex) -> Client {
        self.clients.get(index.0 as usize / WAYS)[index.0 as usize % WAYS]
    }

    pub(super) fn prefetch_client(&self, index: usize) {
        crate::mapped::prefetch(&self.clients.all_words()[index * size_of::<Client>() / 8]);
    }

    /// Clients straddle words, so the word whose other half is a neighbour's is changed by compare-and-swap.
    fn set_client(&self, index: EntryIndex, client: &Client) {
        let halves: [u32; 5] = bytemuck::cast(*client);
        let (first, words) = (index.0 as usize * halves.len(), self.clients.all_words());
        let (odd, whole) = if first.is_multiple_of(2) { (halves.len() - 1, 0) } else { (0, 1) };
        for (word, pair) in words[first.div_ceil(2)..].iter().zip(halves[whole..].as_chunks::<2>().0) {
            word.store(bytemuck::cast(*pair), Ordering::Relaxed);
        }
        let shared = first + odd;
        let change = |word| {
            let mut pair: [u32; 2] = bytemuck::cast(word);
            pair[shared % 2] = halves[odd];
            Some(bytemuck::cast(pair))
        };
        words[shared / 2].fetch_update(Ordering::SeqCst, Ordering::Relaxed, change).ok();
    }

    /// An entry's whole 5-tuple. The VIP is not stored: it is the one among `vips` that leads to this entry.
    pub fn flow(&self, secret: &HashKey, found: Found, vips: &[Address]) -> Option<Flow> {
        self.possible_flows(secret, found, vips).next()
    }

    /// By a rare chance, more than one VIP does.
    pub fn possible_flows(
        &self,
        secret: &HashKey,
        found: Found,
        vips: &[Address],
    ) -> impl Iterator<Item = Flow> {
        let Client { address: client, ports } = self.client(found.index);
        let flows =
            vips.iter().map(move |&vip| Flow { client, vip, ports, protocol: found.entry.protocol() });
        flows.filter(move |flow| {
            let hash = self.hash(secret, flow);
            hash.tag == found.entry.tag() && hash.all().contains(&(found.index.0 / WAYS as u32))
        })
    }
}

impl Entries for FlowTable {
    fn find(&self, hash: &FlowHash) -> Option<Found> {
        self.candidates(hash).find(|found| found.entry.tag() == hash.tag)
    }

    fn most_evictable(&self, hash: &FlowHash, now: Time) -> Option<Found> {
        let rank = |found: &Found| EvictionRank::of(found.entry, now);
        let best_in = |bucket| self.ways(bucket, hash.tag).min_by_key(|found| Reverse(rank(found)));
        // Each bucket is for when those before it are full.
        let best = hash.all().into_iter().filter_map(best_in);
        best.min_by_key(|found| Reverse(rank(found).min(EvictionRank::STALE)))
    }

    fn belongs_to(&self, index: EntryIndex, client: &Client) -> bool {
        self.client(index) == *client
    }

    fn update(&self, old: Found, new: Entry) {
        self.replace(old.index, old.entry, new);
    }

    /// The flow's packets are arriving meanwhile, and must not meet its entry beside another client. So the entry is first
    /// reserved under a tag that no flow has.
    fn take(&self, old: Found, new: Entry, client: &Client) -> Entry {
        let reserved = Entry::new(Tag::from_bits(0), new.backend(), State::Closing, new.deadline());
        let before = self.compare_exchange(old.index, old.entry, reserved);
        if before != old.entry {
            return before;
        }
        self.set_client(old.index, client);
        match self.compare_exchange(old.index, reserved, new) {
            found if found == reserved => old.entry,
            other => other,
        }
    }
}

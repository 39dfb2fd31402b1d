//! Stores a peer's record while packets use the table. It takes the steps that `NatInsert` takes, in the same order.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;
use lb_common::bucket::{FlowHash, WAYS};
use lb_common::clock::Time;
use lb_common::flow::split_mix;
use lb_common::nat::{IndexEntry, ReclaimRank, Record, RecordState, Side, TRIES};

use super::NatTable;
use crate::mapped;

impl NatTable {
    /// The place of the record whose replies have this hash, unless it is displaced.
    pub(crate) fn home(&self, reply: FlowHash) -> usize {
        self.size().pick(reply.bits()) as usize
    }

    /// Starts to bring into the cache what a record with these hashes needs.
    pub(crate) fn prefetch(&self, flow: FlowHash, reply: FlowHash) {
        self.records.prefetch(self.home(reply));
        for choice in 0..2 {
            self.index.prefetch(flow.anywhere(choice) as usize);
            self.index.prefetch(reply.anywhere(choice) as usize);
        }
    }

    /// Claims the record's home, or else any free place.
    pub(crate) fn claim(&self, reply: FlowHash, now: Time) -> Option<(usize, RecordState)> {
        let hashes = std::iter::successors(Some(reply.bits()), |&hash| Some(split_mix(hash, 0)));
        hashes.take(TRIES as usize).find_map(|hash| {
            let place = self.size().pick(hash) as usize;
            let state = self.state(place);
            let is_claimed = state.is_free(now) && self.replace(place, state, state.claimed());
            if is_claimed { Some((place, state.claimed())) } else { None }
        })
    }

    /// Writes a record that has been claimed, and then lets packets use it.
    pub(crate) fn publish(&self, place: usize, record: &Record) {
        let (words, bytes) = (self.records.words(place), bytemuck::bytes_of(record));
        mapped::store(&words[1..], &bytes[offset_of!(Record, translation)..]);
        words[0].store(record.state.0.0, Ordering::SeqCst);
    }

    /// For a flow that has gone on through a peer, so that what this node has seen of its sequence numbers is outdated.
    pub(crate) fn outdate(&self, place: usize, expected: u32) {
        const { assert!(offset_of!(Record, expected) % 8 == 4) };
        let set = |word| Some(bytemuck::cast([bytemuck::cast::<_, [u32; 2]>(word)[0], expected]));
        let word = &self.records.words(place)[offset_of!(Record, expected) / 8];
        word.fetch_update(Ordering::Relaxed, Ordering::Relaxed, set).ok();
        self.acks.set(place, &Zeroable::zeroed());
    }

    /// Frees a record, unless another flow has taken it since it had this state.
    pub(crate) fn withdraw(&self, place: usize, state: RecordState) {
        let free = |word| {
            let now: RecordState = bytemuck::cast(word);
            if now.uses() == state.uses() { Some(now.freed().0.0) } else { None }
        };
        self.records.words(place)[0].fetch_update(Ordering::SeqCst, Ordering::SeqCst, free).ok();
    }

    /// The first of a hash's buckets in the index, unless that is nearly full. A copy has no other port to try, so the buckets
    /// must fill more evenly than the data path needs.
    fn roomier_bucket(&self, hash: FlowHash) -> &[AtomicU64] {
        let [first, second] = [0, 1].map(|choice| self.index.words(hash.anywhere(choice) as usize));
        let room =
            |bucket: &[AtomicU64]| bucket.iter().filter(|word| word.load(Ordering::Relaxed) == 0).count();
        if room(first) > WAYS / 2 || room(first) >= room(second) { first } else { second }
    }

    /// Makes the packets from one side of a new record lead to it, ahead of the record that it `supersedes`. False if there
    /// is no room.
    pub(crate) fn lead_to(
        &self,
        (place, state): (usize, RecordState),
        (hash, side): (FlowHash, Side),
        supersedes: Option<usize>,
        now: Time,
    ) -> bool {
        let new = IndexEntry::new(hash.tag, side, state, place as u32);
        let is_free = |old: IndexEntry, least: ReclaimRank| {
            let other = old.record() as usize;
            if old.0 == 0 || other >= self.records.len() || Some(other) == supersedes && !old.leads_replies()
            {
                return true;
            }
            let state = self.state(other);
            !old.is_current(state)
                || !old.leads_replies() && !old.is_needed_by(state, now)
                || other != place
                    && ReclaimRank::of(state, now) >= least
                    && self.replace(other, state, state.freed())
        };
        let take = |word: &AtomicU64, old: IndexEntry| {
            word.compare_exchange(old.0, new.0, Ordering::SeqCst, Ordering::Relaxed).is_ok()
        };
        let entries = || self.candidates(hash).map(|word| (word, IndexEntry(word.load(Ordering::Acquire))));
        let roomier = self.roomier_bucket(hash);
        // An unused entry needs no look at another record, which would miss the cache.
        supersedes.is_none()
            && (0..WAYS)
                .map(|step| &roomier[hash.tag.way(step)])
                .any(|word| word.load(Ordering::Acquire) == 0 && take(word, IndexEntry(0)))
            || [ReclaimRank::FREE, ReclaimRank::UNUSED]
                .into_iter()
                .any(|least| entries().any(|(word, old)| is_free(old, least) && take(word, old)))
    }
}

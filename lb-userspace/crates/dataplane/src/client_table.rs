//! A table of remembered clients or of QUIC ids, from userspace.

use std::sync::atomic::{AtomicU64, Ordering};

use lb_common::clock::Time;
use lb_common::entry::Entry;
use lb_common::persistence::{self, CANDIDATES, ClientKey, Digest, ENTRIES, Table};

use super::mapped::Mapped;

pub(super) struct ClientTable(pub Mapped<Table>);

impl ClientTable {
    fn entries(&self) -> &[AtomicU64] {
        &self.0.all_words()[..ENTRIES]
    }

    fn digests(&self) -> &[AtomicU64] {
        &self.0.all_words()[ENTRIES..]
    }

    pub fn get(&self, index: usize) -> Entry {
        Entry(self.entries()[index].load(Ordering::Acquire))
    }

    /// For a moment after an entry is made, it is still that of the one before.
    pub fn digest(&self, index: usize) -> Digest {
        Digest(self.digests()[index].load(Ordering::Acquire))
    }

    /// Every entry that is not empty, with its index.
    pub fn used(&self) -> impl Iterator<Item = (usize, Entry)> {
        let all = self.entries().iter().map(|word| Entry(word.load(Ordering::Acquire))).enumerate();
        all.filter(|&(_, entry)| entry != Entry::EMPTY)
    }

    fn candidates(&self, key: ClientKey) -> impl DoubleEndedIterator<Item = (usize, Entry)> {
        (0..CANDIDATES).map(move |number| (key.index(number), self.get(key.index(number))))
    }

    pub fn find(&self, key: ClientKey) -> Option<(usize, Entry)> {
        self.candidates(key).find(|&(_, entry)| key.owns(entry))
    }

    /// The entry that a client takes which has none.
    pub fn vacancy(&self, key: ClientKey, now: Time) -> Option<(usize, Entry)> {
        // Of equal ranks the first wins, as in the data path.
        let best = self.candidates(key).rev().max_by_key(|&(_, entry)| persistence::rank(entry, now));
        best.filter(|&(_, entry)| persistence::rank(entry, now) > 0)
    }

    /// False if the data path has changed the entry first.
    pub fn replace(&self, index: usize, old: Entry, new: Entry) -> bool {
        old == new
            || self.entries()[index]
                .compare_exchange(old.0, new.0, Ordering::SeqCst, Ordering::Relaxed)
                .is_ok()
    }

    /// The same, for another client's entry.
    pub fn take(&self, (index, old): (usize, Entry), new: Entry, digest: Digest) -> bool {
        let is_taken = self.replace(index, old, new);
        if is_taken {
            self.digests()[index].store(digest.0, Ordering::Release);
        }
        is_taken
    }
}

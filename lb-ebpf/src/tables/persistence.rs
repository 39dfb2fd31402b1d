//! The remembered clients; see `lb_common::persistence`.

use lb_common::backend::BackendId;
use lb_common::clock::Time;
use lb_common::entry::Entry;
use lb_common::persistence::{self, CANDIDATES, ClientKey, ENTRIES};
use lb_common::service::ServiceId;
use lb_common::symbol::Symbol;

use super::backends;
use crate::bpf::hint::{greater, opaque};
use crate::bpf::link::Value;
use crate::bpf::pointer::Ptr;

type Entries = Value<[Entry; ENTRIES], { Symbol::Persistence.mark() }>;

/// The entry that a client has, or else the one that it would take.
pub struct Place {
    key: ClientKey,
    word: Ptr<Entry>,
    /// As it was read.
    entry: Entry,
}

impl Place {
    #[inline(always)]
    pub fn of(key: ClientKey, now: Time) -> Self {
        let word = Entries::get().at(opaque(search(key.bits(), now)));
        Self { key, word, entry: word.load() }
    }

    /// The client's backend, unless it has none that it may return to.
    #[inline(always)]
    pub fn backend(&self, service: ServiceId, now: Time) -> Option<BackendId> {
        let is_valid = self.key.owns(self.entry)
            && !self.entry.is_overdue(now)
            && backends::get(self.entry.backend()).keeps_clients_of(service);
        if is_valid { Some(self.entry.backend()) } else { None }
    }

    /// For a client that has a `backend`.
    #[inline(always)]
    pub fn renew(&self, new: Entry, now: Time) {
        let renewed = persistence::renewed(self.entry, new, now);
        if renewed != self.entry {
            self.word.compare_exchange(self.entry, renewed);
        }
    }

    /// For a client that has none. Returns the backend that it has now, which another CPU may have given it.
    #[inline(always)]
    pub fn remember(&self, new: Entry, now: Time) -> BackendId {
        if self.key.owns(self.entry) || persistence::rank(self.entry, now) != 0 {
            let before = self.word.compare_exchange(self.entry, new);
            if before != self.entry && self.key.owns(before) {
                return before.backend();
            }
        }
        new.backend()
    }
}

/// The index of a client's `Place`. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn search(key: u64, now: Time) -> usize {
    let key = ClientKey::from_bits(key);
    // A rank above a candidate's number. Ties go to the first.
    let mut best = 0_usize;
    for number in 0..opaque(CANDIDATES) {
        let index = opaque(key.index(number));
        let entry = Entries::get().at(index).load();
        if key.owns(entry) {
            return index;
        }
        let score = rank_of(entry, now) as usize * CANDIDATES + (CANDIDATES - 1 - number);
        best = greater(best, score);
    }
    key.index(!best % CANDIDATES)
}

#[inline(never)]
fn rank_of(entry: Entry, now: Time) -> u32 {
    persistence::rank(entry, now)
}

//! The remembered clients, and the table of QUIC ids, which is of the same kind; see `lb_common::persistence`.

use lb_common::backend::BackendId;
use lb_common::changes::Kind;
use lb_common::clock::Time;
use lb_common::entry::Entry;
use lb_common::persistence::{self, CANDIDATES, ClientKey, Digest, Table};
use lb_common::service::ServiceId;
use lb_common::symbol::Symbol;

use super::backends;
use super::cpu::Cpu;
use crate::bpf::hint::{greater, opaque};
use crate::bpf::link::Value;
use crate::bpf::pointer::{Ptr, field};

#[inline(always)]
fn entry_at<const MARK: u64>(index: usize) -> Ptr<Entry> {
    field!(Value::<Table, MARK>::get(), entries).at(opaque(index))
}

pub type ClientPlace = Place<{ Symbol::Persistence.mark() }>;

/// The entry that a client has, or else the one that it would take.
pub struct Place<const MARK: u64> {
    key: ClientKey,
    index: usize,
    /// As it was read.
    entry: Entry,
}

impl<const MARK: u64> Place<MARK> {
    #[inline(always)]
    pub fn of(key: ClientKey, now: Time) -> Self {
        let index = search::<MARK>(key.bits(), now);
        Self { key, index, entry: entry_at::<MARK>(index).load() }
    }

    /// The same as `of` and `live`, for less work.
    #[inline(always)]
    pub fn find(key: ClientKey, now: Time) -> Option<Entry> {
        let entry = |number| entry_at::<MARK>(key.index(number)).load();
        (0..opaque(CANDIDATES))
            .map(entry)
            .find(|&entry| key.owns(entry))
            .filter(|entry| !entry.is_overdue(now))
    }

    /// The client's entry, unless it has none or that is overdue.
    #[inline(always)]
    pub fn live(&self, now: Time) -> Option<Entry> {
        if self.key.owns(self.entry) && !self.entry.is_overdue(now) { Some(self.entry) } else { None }
    }

    #[inline(always)]
    pub fn has_room(&self, now: Time) -> bool {
        self.key.owns(self.entry) || persistence::rank(self.entry, now) != 0
    }

    /// The client's backend, unless it has none that it may return to.
    #[inline(always)]
    pub fn backend(&self, service: ServiceId, now: Time) -> Option<BackendId> {
        self.live(now).map(Entry::backend).filter(|&backend| backends::get(backend).keeps_clients_of(service))
    }

    /// For a client that has a `backend`.
    #[inline(always)]
    pub fn renew(&self, new: Entry, now: Time) {
        let renewed = persistence::renewed(self.entry, new, now);
        if renewed != self.entry {
            entry_at::<MARK>(self.index).compare_exchange(self.entry, renewed);
            if renewed.state_bits() != self.entry.state_bits() {
                report::<MARK>(self.index, renewed.backend());
            }
        }
    }

    /// For a client that has none. Returns the backend that it has now, which another CPU may have given it.
    #[inline(always)]
    pub fn remember(&self, new: Entry, digest: Digest, now: Time) -> BackendId {
        if self.has_room(now) {
            let before = entry_at::<MARK>(self.index).compare_exchange(self.entry, new);
            if before == self.entry {
                field!(Value::<Table, MARK>::get(), digests).at(opaque(self.index)).store(digest);
                report::<MARK>(self.index, new.backend());
            } else if self.key.owns(before) {
                return before.backend();
            }
        }
        new.backend()
    }
}

#[inline(never)]
fn report<const MARK: u64>(index: usize, backend: BackendId) {
    if let Ok(cpu) = Cpu::current() {
        cpu.report(
            if MARK == Symbol::QuicIds.mark() { Kind::QuicId } else { Kind::Client },
            index as u32,
            backend,
        );
    }
}

/// The index of a client's `Place`. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn search<const MARK: u64>(key: u64, now: Time) -> usize {
    let key = ClientKey::from_bits(key);
    // A rank above a candidate's number. Ties go to the first.
    let mut best = 0_usize;
    for number in 0..opaque(CANDIDATES) {
        let index = key.index(number);
        let entry = entry_at::<MARK>(index).load();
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

//! The remembered clients, from userspace.
//!
//! The data path remembers a client for the timeout from the start of each flow. The sweep extends that to the flow's end,
//! so an established flow's packets never touch this table.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use lb_common::backend::BackendId;
use lb_common::clock::{Seconds, Time};
use lb_common::entry::{Entry, State};
use lb_common::flow::{Address, Protocol};
use lb_common::persistence::{self, CANDIDATES, ClientKey};
use lb_common::service::ServiceId;

use super::Maps;
use super::picks::PickMaps;

pub(super) struct Clients<'a> {
    maps: &'a Maps,
    picks: Arc<PickMaps>,
    now: Time,
}

fn load(word: &AtomicU64) -> Entry {
    Entry(word.load(Ordering::Acquire))
}

/// Does nothing if the data path has changed the entry first.
fn replace(word: &AtomicU64, old: Entry, new: Entry) {
    if old != new {
        word.compare_exchange(old.0, new.0, Ordering::SeqCst, Ordering::Relaxed).ok();
    }
}

impl Maps {
    /// None unless a service picks.
    pub(super) fn clients(&self, now: Time) -> Option<Clients<'_>> {
        Some(Clients { maps: self, picks: self.picks()?, now })
    }
}

impl Clients<'_> {
    /// With the service's timeout. None if it has no persistence.
    fn key(&self, service: ServiceId, client: &Address) -> Option<(ClientKey, Seconds)> {
        let policy = self.picks.policy(service);
        let mask = policy.masks[usize::from(IpAddr::from(*client).is_ipv6())];
        if policy.persistence == Seconds(0) {
            return None;
        }
        Some((ClientKey::new(&self.maps.secret, service, client, &mask), policy.persistence))
    }

    fn candidates(&self, key: ClientKey) -> impl DoubleEndedIterator<Item = &AtomicU64> {
        (0..CANDIDATES).map(move |number| &self.picks.clients.all_words()[key.index(number)])
    }

    fn used(&self) -> impl Iterator<Item = (&AtomicU64, Entry)> {
        let all = self.picks.clients.all_words().iter().map(|word| (word, load(word)));
        all.filter(|&(_, entry)| entry != Entry::EMPTY)
    }

    /// Whether the entry's client would return to its backend.
    fn is_valid(&self, entry: Entry) -> bool {
        let backend = self.maps.backends.get(entry.backend().index());
        !entry.is_overdue(self.now) && backend.service().is_some_and(|id| backend.keeps_clients_of(id))
    }

    /// The backend that a new flow of this client returns to.
    pub fn backend_of(&self, service: ServiceId, client: &Address) -> Option<BackendId> {
        let (key, _) = self.key(service, client)?;
        let entry = self.candidates(key).map(load).find(|&entry| key.owns(entry))?;
        if self.is_valid(entry) { Some(entry.backend()) } else { None }
    }

    /// The backend of each client that would return to it.
    pub fn backends(&self) -> impl Iterator<Item = BackendId> {
        self.used().filter(|&(_, entry)| self.is_valid(entry)).map(|(_, entry)| entry.backend())
    }

    /// Keeps a client until the timeout after the end of this flow, which is `age` ago. A live TCP connection also brings
    /// back a client that has no entry, as after a flood or a failover.
    pub fn extend(&self, flow: Entry, age: Seconds, client: impl FnOnce() -> Address) {
        let backend = self.maps.backends.get(flow.backend().index());
        let Some(service) = backend.service().filter(|&id| self.picks.policy(id).persistence > age) else {
            return;
        };
        let Some((key, timeout)) = self.key(service, &client()) else { return };
        let is_connected = flow.protocol() == Protocol::Tcp && flow.state() == State::Established;
        let state = if is_connected { State::Established } else { State::HalfOpen };
        let new = key.entry(flow.backend(), state, self.now, Seconds(timeout.0.saturating_sub(age.0)));
        let mut entries = self.candidates(key).map(|word| (word, load(word)));
        match entries.find(|&(_, entry)| key.owns(entry)) {
            Some((word, old)) if self.is_valid(old) => {
                replace(word, old, persistence::renewed(old, new, self.now));
            }
            _ if !is_connected || !self.is_valid(new) => {}
            Some((word, old)) => replace(word, old, new),
            None => {
                // Of equal ranks the first wins, as in the data path.
                let entries = self.candidates(key).rev().map(|word| (word, load(word)));
                let best = entries.max_by_key(|&(_, entry)| persistence::rank(entry, self.now));
                if let Some((word, old)) = best.filter(|&(_, old)| persistence::rank(old, self.now) > 0) {
                    replace(word, old, new);
                }
            }
        }
    }

    /// Clears the entries that are overdue, or whose backend's id may go to another or has no persistence any more.
    pub fn tidy(&self) {
        for (word, entry) in self.used() {
            let service = self.maps.backends.get(entry.backend().index()).service();
            let has_persistence = service.is_some_and(|id| self.picks.policy(id).persistence != Seconds(0));
            if entry.is_overdue(self.now) || !has_persistence {
                replace(word, entry, Entry::EMPTY);
            }
        }
    }
}

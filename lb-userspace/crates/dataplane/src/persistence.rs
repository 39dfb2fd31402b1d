//! The remembered clients, from userspace.
//!
//! The data path remembers a client for the timeout from the start of each flow. The sweep extends that to the flow's end,
//! so an established flow's packets never touch this table.

use std::net::IpAddr;
use std::sync::Arc;

use lb_common::backend::BackendId;
use lb_common::clock::{Seconds, Time};
use lb_common::entry::{Entry, State};
use lb_common::flow::{Address, Protocol};
use lb_common::persistence::{self, ClientKey, Digest};
use lb_common::service::ServiceId;

use super::Maps;
use super::picks::PickMaps;

pub(super) struct Clients<'a> {
    maps: &'a Maps,
    picks: Arc<PickMaps>,
    now: Time,
}

impl Maps {
    /// None unless a service picks.
    pub(super) fn clients(&self, now: Time) -> Option<Clients<'_>> {
        Some(Clients { maps: self, picks: self.picks()?, now })
    }
}

impl Clients<'_> {
    /// With the service's timeout. None if it has no persistence.
    fn digest(&self, service: ServiceId, client: &Address) -> Option<(Digest, Seconds)> {
        let policy = self.picks.policy(service);
        let mask = policy.masks[usize::from(IpAddr::from(*client).is_ipv6())];
        if policy.persistence == Seconds(0) {
            return None;
        }
        Some((Digest::of_client(client, &mask), policy.persistence))
    }

    /// Whether the entry's client would return to its backend.
    fn is_valid(&self, entry: Entry) -> bool {
        let backend = self.maps.backends.get(entry.backend().index());
        !entry.is_overdue(self.now) && backend.service().is_some_and(|id| backend.keeps_clients_of(id))
    }

    /// The backend that a new flow of this client returns to.
    pub fn backend_of(&self, service: ServiceId, client: &Address) -> Option<BackendId> {
        let (digest, _) = self.digest(service, client)?;
        let (_, entry) = self.picks.clients.find(ClientKey::new(&self.maps.secret, service, digest))?;
        if self.is_valid(entry) { Some(entry.backend()) } else { None }
    }

    /// The backend of each client that would return to it.
    pub fn backends(&self) -> impl Iterator<Item = BackendId> {
        self.picks.clients.used().filter(|&(_, entry)| self.is_valid(entry)).map(|(_, entry)| entry.backend())
    }

    /// Keeps a client until the timeout after the end of this flow, which is `age` ago. A live TCP connection also brings
    /// back a client that has no entry, as after a flood or a failover.
    pub fn extend(&self, flow: Entry, age: Seconds, client: impl FnOnce() -> Address) {
        let backend = self.maps.backends.get(flow.backend().index());
        let Some(service) = backend.service().filter(|&id| self.picks.policy(id).persistence > age) else {
            return;
        };
        let Some((digest, timeout)) = self.digest(service, &client()) else { return };
        let key = ClientKey::new(&self.maps.secret, service, digest);
        let is_connected = flow.protocol() == Protocol::Tcp && flow.state() == State::Established;
        let state = if is_connected { State::Established } else { State::HalfOpen };
        let new = key.entry(flow.backend(), state, self.now, Seconds(timeout.0.saturating_sub(age.0)));
        let table = &self.picks.clients;
        match table.find(key) {
            Some((index, old)) if self.is_valid(old) => {
                table.replace(index, old, persistence::renewed(old, new, self.now));
            }
            _ if !is_connected || !self.is_valid(new) => {}
            found => {
                _ = found.or_else(|| table.vacancy(key, self.now)).map(|old| table.take(old, new, digest));
            }
        }
    }

    /// Clears the entries that are overdue, or whose backend's id may go to another or has no persistence any more.
    pub fn tidy(&self) {
        for (index, entry) in self.picks.clients.used() {
            let service = self.maps.backends.get(entry.backend().index()).service();
            let has_persistence = service.is_some_and(|id| self.picks.policy(id).persistence != Seconds(0));
            if entry.is_overdue(self.now) || !has_persistence {
                self.picks.clients.replace(index, entry, Entry::EMPTY);
            }
        }
    }
}

//! The policies of the services that pick, and their lists of backends.

use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::clock::Seconds;
use lb_common::flow::Address;
use lb_common::persistence::{ClientKey, Digest};
use lb_common::pick::{self, Candidate, Method, Policies};
use lb_common::quic::{IdLayout, SERVERS, Server};
use lb_common::service::ServiceId;
use lb_common::symbol::Symbol;

use super::{backends, loads, services};
use crate::bpf::hint::opaque;
use crate::bpf::link::Value;
use crate::bpf::pointer::{Ptr, field};

pub(super) type Picks = Value<pick::Picks, { Symbol::Picks.mark() }>;

#[derive(Clone, Copy)]
pub struct Policy {
    pub id: ServiceId,
    all: Ptr<Policies>,
    own: Ptr<pick::Policy>,
}

impl Policy {
    #[inline(always)]
    pub fn of(id: ServiceId) -> Self {
        let picks = Picks::get();
        let all = field!(picks, sides).at(field!(picks, side).load() as usize);
        Self { id, all, own: field!(all, services).at(opaque(id.index())) }
    }

    #[inline(always)]
    pub fn method(self) -> Method {
        field!(self.own, method).read()
    }

    #[inline(always)]
    pub fn quic_lb(self) -> IdLayout {
        field!(self.own, quic_lb).read()
    }

    /// Those of all services.
    #[inline(always)]
    pub fn servers(self) -> Ptr<[Server; SERVERS]> {
        field!(self.all, servers)
    }

    #[inline(always)]
    pub fn has_server_id(self, backend: BackendId) -> bool {
        field!(self.all, has_server_id).at(opaque(backend.index())).read() != 0
    }

    /// Of its candidates.
    #[inline(always)]
    pub fn len(self) -> u32 {
        field!(self.own, count).read()
    }

    #[inline(always)]
    pub fn candidate(self, index: u32) -> Ptr<Candidate> {
        field!(self.all, candidates).at(opaque(field!(self.own, first).read().wrapping_add(index) as usize))
    }

    /// Takes this many turns, and returns the number of the first.
    #[inline(always)]
    pub fn take_turns(self, count: u32) -> u64 {
        field!(Picks::get(), turns).at(opaque(self.id.index())).add_atomically(count.into())
    }

    /// The index of the candidate whose turn this is. The search has no branch, as the verifier would follow each.
    #[inline(always)]
    pub fn index_of_turn(self, turn: u64) -> u32 {
        let position =
            pick::position(turn, field!(self.own, stride).read(), field!(self.own, total_weight).read());
        let is_below = |a: u32, b: u32| (opaque((a as usize).wrapping_sub(b as usize)) >> 63) as u32;
        let mut index = 0;
        for bit in (0..MAX_BACKENDS.ilog2()).rev() {
            let other = index | 1 << bit;
            let is_past = is_below(position, field!(self.candidate(other), start).read());
            index |= (is_below(other, self.len()) & !is_past & 1) << bit;
        }
        index
    }

    /// Whether each turn goes to the next candidate.
    #[inline(always)]
    pub fn has_equal_weights(self) -> bool {
        field!(self.own, total_weight).read() == self.len()
    }

    /// The backend's open flows. None if it has reached its limit, or has stopped taking flows since the list was written.
    #[inline(always)]
    pub fn load_with_room(self, backend: BackendId) -> Option<u64> {
        let flows = loads::of(backend);
        if flows <= self.most_with_room(backend) && backends::get(backend).takes_flows_of(self.id) {
            Some(flows)
        } else {
            None
        }
    }

    #[inline(always)]
    pub fn is_at_limit(self, backend: BackendId) -> bool {
        loads::of(backend) > self.most_with_room(backend)
    }

    /// A limit of zero wraps around to the greatest.
    #[inline(always)]
    fn most_with_room(self, backend: BackendId) -> u64 {
        field!(self.all, limits).at(opaque(backend.index())).read().wrapping_sub(1).into()
    }

    #[inline(always)]
    pub fn own_backend(self) -> Option<BackendId> {
        let backend = field!(self.own, own_backend).read();
        let id = BackendId::from_low_bits(backend.index() as u64);
        if id == backend && backends::get(id).serves(self.id) && backends::is_own_host(id) {
            Some(id)
        } else {
            None
        }
    }

    /// The client's key and how long it is remembered. None without persistence.
    #[inline(always)]
    pub fn persistence(self, client: &Address, is_ipv4: bool) -> Option<Remembered> {
        let timeout = field!(self.own, persistence).read();
        if timeout == Seconds(0) {
            return None;
        }
        let mask = field!(self.own, masks).at(opaque((!is_ipv4).into())).address();
        let digest = Digest::of_client(client, &mask);
        Some(Remembered { key: ClientKey::new(&services::secret(), self.id, digest), digest, span: timeout })
    }
}

/// A client, as persistence knows it.
pub struct Remembered {
    pub key: ClientKey,
    pub digest: Digest,
    /// How long it is to be remembered.
    pub span: Seconds,
}

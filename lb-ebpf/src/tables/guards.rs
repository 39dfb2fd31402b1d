//! The deny and allow lists, and the clients' rates; see `lb_common::guard`.

use lb_common::client_rate::{self, Key, Offender, Rate, Tick, WAYS};
use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::guard::{self, ALLOWED, DENIED, ServiceRules};
use lb_common::service::ServiceId;
use lb_common::symbol::Symbol;

use super::{services, trie};
use crate::bpf::helpers;
use crate::bpf::hint::{greater, opaque};
use crate::bpf::link::Value;
use crate::bpf::pointer::{Ptr, field};

type Guards = Value<guard::Guards, { Symbol::Guards.mark() }>;

/// Those that are in use.
#[derive(Clone, Copy)]
pub struct Rules(Ptr<guard::Rules>);

impl Rules {
    #[inline(always)]
    pub fn current() -> Self {
        Self(field!(Guards::get(), sides).at(services::guard_side()))
    }

    #[inline(always)]
    fn of(self, service: ServiceId) -> Ptr<ServiceRules> {
        field!(self.0, services).at(opaque(service.index()))
    }

    /// Whether this source reaches no VIP.
    #[inline(always)]
    pub fn denies(self, source: &Address, is_ipv4: bool) -> bool {
        let root = field!(self.0, denied).at((!is_ipv4).into()).read();
        trie::search_inline(field!(self.0, nodes), root, source) != ALLOWED.into()
    }

    /// Holds a client against a service's own lists.
    #[inline(always)]
    pub fn admit(self, service: ServiceId, client: &Address, is_ipv4: bool) -> Result<(), DropReason> {
        let root = field!(self.of(service), lists).at((!is_ipv4).into()).read();
        match trie::search(field!(self.0, nodes), root, client) as u16 {
            ALLOWED => Ok(()),
            DENIED => Err(DropReason::DeniedByService),
            _ => Err(DropReason::NotAClient),
        }
    }

    /// None if the service has no `client_rate`.
    #[inline(always)]
    pub fn rate(self, service: ServiceId) -> Option<Rate> {
        let rate = field!(self.of(service), rate);
        let cost = field!(rate, cost).read();
        if cost == 0 { None } else { Some(Rate { cost, burst: field!(rate, burst).read() }) }
    }
}

/// Charges a new flow to its client. False if that is over the rate.
#[inline(always)]
pub fn charge(service: ServiceId, source: &Address, is_ipv4: bool, rate: Rate) -> bool {
    let nanoseconds = helpers::nanoseconds();
    let (client, now) = (client_rate::client_of(source, is_ipv4), Tick::of_nanoseconds(nanoseconds));
    let key = Key::new(&services::secret(), service, &client);
    let account = field!(Guards::get(), buckets).at(key.bucket()).at(opaque(way_of(key, now)));
    // Another CPU may get in between. One flow too many is better than one too few, so the last loser is admitted.
    for _ in 0..2 {
        let old = account.load();
        let Some(new) = old.charged(key, rate, now) else {
            note_refusal(key, service, &client, nanoseconds);
            return false;
        };
        if account.compare_exchange(old, new) == old {
            break;
        }
    }
    true
}

/// The way that the client has, or else the one that it takes. As a function of its own, it leaves the verifier one case
/// to go on with.
#[inline(never)]
fn way_of(key: Key, now: Tick) -> usize {
    let (bucket, mut best) = (field!(Guards::get(), buckets).at(key.bucket()), 0);
    for way in 0..opaque(WAYS) {
        let account = bucket.at(way).load();
        if account.is_of(key) {
            return way;
        }
        best = greater(best, account.age(now) as usize * WAYS + way);
    }
    best % WAYS
}

#[inline(always)]
fn note_refusal(key: Key, service: ServiceId, client: &Address, nanoseconds: u64) {
    let offender = field!(Guards::get(), offenders).at(key.offender());
    let (lead, last) = (field!(offender, lead), field!(offender, nanoseconds));
    let is_forgotten = nanoseconds.saturating_sub(last.load()) > Offender::KEPT_NANOSECONDS;
    if is_forgotten || field!(offender, key).load() != key {
        let present = lead.load();
        if present != 0 && !is_forgotten {
            return lead.store(present - 1);
        }
        field!(offender, key).store(key);
        field!(offender, client).set_address(client);
        field!(offender, service).store(service.index() as u64);
        field!(offender, refused).store(0);
        lead.store(0);
    }
    field!(offender, refused).add_atomically(1);
    lead.store(lead.load() + 1);
    last.store(nanoseconds);
}

//! Only a datagram's first fragment has its ports. The others follow it through this table.
//!
//! A `datagram` here is a `Flow` with the datagram's id in place of ports.

use lb_common::backend::BackendId;
use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::entry::{Entry, FRAGMENT_ENTRIES, FRAGMENT_TIMEOUT, State, Tag};
use lb_common::flow::{Flow, FlowHasher};
use lb_common::symbol::Symbol;

use super::{clock, services};
use crate::bpf::link::Array;

type Fragments = Array<Entry, { Symbol::Fragments.mark() }>;

/// Where a datagram lies in a table of fragments, and what tells it from others there.
pub(super) struct DatagramKey {
    pub index: u32,
    tag: Tag,
}

impl DatagramKey {
    #[inline(always)]
    pub fn new(datagram: &Flow, table_len: usize) -> Self {
        let hash = services::secret().hash(datagram);
        Self {
            index: ((hash >> 32) as usize % table_len) as u32,
            tag: Tag::new(hash as u32, datagram.protocol),
        }
    }

    #[inline(always)]
    pub fn entry(&self, backend: BackendId, state: State) -> Entry {
        Entry::new(self.tag, backend, state, clock::now().after(FRAGMENT_TIMEOUT))
    }

    #[inline(always)]
    pub fn matches(&self, entry: Entry, now: Time) -> bool {
        entry.tag() == self.tag && entry.deadline().since(now) <= FRAGMENT_TIMEOUT
    }
}

/// Records where the first fragment went: to a backend, to no service, or nowhere since its service refused it.
#[inline(always)]
pub fn remember(datagram: &Flow, fate: Result<BackendId, DropReason>) {
    let (backend, state) = match fate {
        Ok(backend) => (backend, State::Established),
        Err(DropReason::NoService) => (BackendId::from_low_bits(0), State::Closing),
        Err(reason @ (DropReason::DeniedByService | DropReason::NotAClient | DropReason::RateLimited)) => {
            (BackendId::from_low_bits(reason as u64), State::Closing)
        }
        Err(_) => return,
    };
    let key = DatagramKey::new(datagram, FRAGMENT_ENTRIES);
    if let Ok(stored) = Fragments::get(key.index) {
        stored.store(key.entry(backend, state));
    }
}

#[inline(always)]
pub fn recall(datagram: &Flow) -> Result<BackendId, DropReason> {
    let key = DatagramKey::new(datagram, FRAGMENT_ENTRIES);
    let entry = Fragments::get(key.index)?.load();
    if !key.matches(entry, clock::now()) {
        return Err(DropReason::EarlyFragment);
    }
    if entry.state() == State::Established {
        return Ok(entry.backend());
    }
    let is = |reason: DropReason| entry.backend().index() == reason as usize;
    Err(if is(DropReason::DeniedByService) {
        DropReason::DeniedByService
    } else if is(DropReason::NotAClient) {
        DropReason::NotAClient
    } else if is(DropReason::RateLimited) {
        DropReason::RateLimited
    } else {
        DropReason::NoService
    })
}

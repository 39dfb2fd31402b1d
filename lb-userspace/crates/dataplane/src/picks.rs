//! The maps of the services that pick. They exist only while a service needs them.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use lb_common::backend::BackendId;
use lb_common::pick::{Picks, Policies, Policy};
use lb_common::quic::UsualLength;
use lb_common::service::{SERVICE_IDS, ServiceId};
use lb_common::symbol::Symbol;

use super::client_table::ClientTable;
use super::mapped::{self, Mapped};
use super::object::{Definition, Symbols};
use super::pins::{Pins, create_pinned};

/// It is pinned last and removed first, so with it the set is whole.
const PICKS_PIN: &str = "picks";
const CLIENTS_PIN: &str = "persistence";
const QUIC_IDS_PIN: &str = "quic_ids";

pub struct PickMaps {
    picks: Mapped<Picks>,
    /// The remembered clients.
    pub(super) clients: ClientTable,
    /// The learned connection ids.
    pub(super) quic_ids: ClientTable,
}

impl PickMaps {
    pub(super) fn create(pins: &Pins) -> Result<Self> {
        Self::unpin(pins)?;
        let create = || {
            let clients = ClientTable(create_pinned(pins, CLIENTS_PIN, 1)?);
            let quic_ids = ClientTable(create_pinned(pins, QUIC_IDS_PIN, 1)?);
            Ok(Self { clients, quic_ids, picks: create_pinned(pins, PICKS_PIN, 1)? })
        };
        create().inspect_err(|_| drop(Self::unpin(pins)))
    }

    pub(super) fn open(pins: &Pins) -> Result<Option<Self>> {
        if !pins.path(PICKS_PIN).exists() {
            return Ok(None);
        }
        Ok(Some(Self {
            picks: Mapped::open(&pins.path(PICKS_PIN), Some(1))?,
            clients: ClientTable(Mapped::open(&pins.path(CLIENTS_PIN), Some(1))?),
            quic_ids: ClientTable(Mapped::open(&pins.path(QUIC_IDS_PIN), Some(1))?),
        }))
    }

    pub(super) fn unpin(pins: &Pins) -> Result<()> {
        [PICKS_PIN, CLIENTS_PIN, QUIC_IDS_PIN].iter().try_for_each(|pin| pins.remove(pin))
    }

    pub(super) fn symbols(&self) -> Symbols<'_> {
        vec![
            (Symbol::Picks, Definition::Value(self.picks.fd())),
            (Symbol::Persistence, Definition::Value(self.clients.0.fd())),
            (Symbol::QuicIds, Definition::Value(self.quic_ids.0.fd())),
        ]
    }

    /// Whether any service has ever learned a connection id.
    pub(super) fn has_learned_ids(&self) -> bool {
        let lengths = &self.picks.words(0)[offset_of!(Picks, id_lengths) / 8..][..SERVICE_IDS];
        lengths.iter().any(|word| word.load(Ordering::Relaxed) != 0)
    }

    /// Lets searches find a peer's id of this length, as if this node had learned it.
    pub(super) fn note_id_len(&self, service: ServiceId, backend: BackendId, len: u32) {
        let words = self.picks.words(0);
        words[offset_of!(Picks, id_lengths) / 8 + service.index()].fetch_or(1 << len, Ordering::SeqCst);
        let vote = |word| {
            let mut lengths: [UsualLength; 8] = bytemuck::cast(word);
            lengths[backend.index() % 8] = lengths[backend.index() % 8].after(len);
            Some(bytemuck::cast(lengths))
        };
        let word = &words[(offset_of!(Picks, usual_id_lengths) + backend.index()) / 8];
        word.fetch_update(Ordering::Relaxed, Ordering::Relaxed, vote).ok();
    }

    fn side(&self) -> &AtomicU64 {
        &self.picks.words(0)[offset_of!(Picks, side) / 8]
    }

    fn words_of(&self, side: u64) -> &[AtomicU64] {
        let start = offset_of!(Picks, sides) + (side as usize & 1) * size_of::<Policies>();
        &self.picks.words(0)[start / 8..][..size_of::<Policies>() / 8]
    }

    fn words_in_use(&self) -> &[AtomicU64] {
        self.words_of(self.side().load(Ordering::Acquire))
    }

    pub(super) fn policy(&self, service: ServiceId) -> Policy {
        let mut policy = bytemuck::Zeroable::zeroed();
        let start = offset_of!(Policies, services) + service.index() * size_of::<Policy>();
        mapped::load(&self.words_in_use()[start / 8..], bytemuck::bytes_of_mut(&mut policy));
        policy
    }

    pub(super) fn holds(&self, policies: &Policies) -> bool {
        mapped::equals(self.words_in_use(), bytemuck::bytes_of(policies))
    }

    /// No packet may still read the side that the last call replaced.
    pub(super) fn switch_to(&self, policies: &Policies) {
        let next = !self.side().load(Ordering::Relaxed) & 1;
        mapped::store(self.words_of(next), bytemuck::bytes_of(policies));
        self.side().store(next, Ordering::Release);
    }
}

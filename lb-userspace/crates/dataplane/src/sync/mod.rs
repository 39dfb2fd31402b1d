//! Copies flows, NAT records, remembered clients and QUIC ids out of the maps and into them. It knows no network.
//!
//! For each entry it keeps what the peers were last told, or have told this node. So a scan sends only what has changed,
//! and no copy goes back to where it came from.

mod changes;
mod export;
mod import;
mod import_nat;
mod merge;
mod records;
mod scope;

use std::sync::Arc;
use std::time::Instant;

use lb_common::bucket::{Client, WAYS};
use lb_common::entry::Entry;
use lb_common::flow::Flow;
use lb_common::persistence::ENTRIES;
use lb_common::tracking::Entries;

use self::changes::Rings;
pub use self::export::{Audience, Cursor};
pub use self::import::{Imported, LocalBackend};
pub use self::records::{Batch, ClientRecord, FlowRecord, NatRecord};
use self::scope::Scope;
pub use self::scope::{SyncedService, copy_lag};
use crate::nat::NatTable;
use crate::picks::PickMaps;
use crate::{Clock, Maps};

/// The last state of each entry that the peers know, or `Entry::EMPTY`. Its pages take memory only once they are written.
#[derive(Default)]
struct Told(Vec<Entry>);

impl Told {
    fn new(len: usize) -> Self {
        Self(bytemuck::zeroed_vec(len))
    }
}

pub struct Copier {
    maps: Arc<Maps>,
    clock: Arc<Clock>,
    scope: Scope,
    rings: Rings,
    replayed_at: Instant,
    /// The data path's count of skipped SYNs, and when that last rose.
    skipped_syns: (u64, Option<Instant>),
    told_flows: Told,
    nat: Option<(Arc<NatTable>, Told)>,
    /// Of the remembered clients, and of the QUIC ids.
    picks: Option<(Arc<PickMaps>, [Told; 2])>,
}

impl Copier {
    /// Switches the data path's rings of changes on.
    pub fn new(maps: Arc<Maps>, clock: Arc<Clock>) -> Self {
        let rings = Rings::open(&maps.cpus);
        maps.cpus.set_syncing(true);
        let told_flows = Told::new(maps.flows.size().0 as usize * WAYS);
        maps.take_replayed_changes();
        Self {
            scope: Scope::new(),
            rings,
            replayed_at: Instant::now(),
            skipped_syns: (maps.cpus.skipped_syns(), None),
            told_flows,
            nat: None,
            picks: None,
            maps,
            clock,
        }
    }

    /// Takes up the tables of the features that have been switched on, and lets the others go.
    pub fn follow_tables(&mut self) {
        self.nat = self.maps.nat().map(|nat| match self.nat.take() {
            Some((known, told)) if Arc::ptr_eq(&known, &nat) => (known, told),
            _ => (Arc::clone(&nat), Told::new(nat.size().0 as usize)),
        });
        self.picks = self.maps.picks().map(|picks| match self.picks.take() {
            Some((known, told)) if Arc::ptr_eq(&known, &picks) => (known, told),
            _ => (picks, [Told::new(ENTRIES), Told::new(ENTRIES)]),
        });
    }

    /// Whether the flow has been sent to the peers, or has come from one.
    pub fn has_told(&self, flow: &Flow) -> bool {
        let Maps { flows, secret, .. } = &*self.maps;
        let is_told = |told: &Told, index: usize, entry: Entry| {
            told.0[index] != Entry::EMPTY && told.0[index].backend() == entry.backend()
        };
        let in_nat = |(nat, told): &(Arc<NatTable>, Told)| {
            nat.find(secret, flow).is_some_and(|(place, state)| is_told(told, place, state.0))
        };
        self.nat.as_ref().is_some_and(in_nat)
            || flows.find(&flows.hash(secret, flow)).is_some_and(|found| {
                let index = found.index.0 as usize;
                flows.belongs_to(found.index, &Client::of(flow))
                    && self.told_flows.0[index].tag() == found.entry.tag()
                    && is_told(&self.told_flows, index, found.entry)
            })
    }
}

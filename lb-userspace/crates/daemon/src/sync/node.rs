//! What the tasks of flow sync share, and what the owner and the API may ask of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_common::flow::{Flow, HashKey};
use lb_common::service::ServiceId;
use lb_dataplane::sync::{Batch, Copier};
use lb_dataplane::{Clock, Maps, Placement, SlotSet};
use lb_host::net::Topology;
use lb_model::api::{PeerSyncStatus, SyncRefusal, SyncStatus};
use lb_model::config::{BackendAddress, ServiceName, SyncFlows};
use lb_model::plan::{Claim, Pools};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, watch};

use super::channel::Keys;
use super::outbox::{Item, Ticket};
use super::peer::{Peer, Services};
use super::wire::{Message, Records};

/// How long a start waits for a peer that is silent, and for one that is sending.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const SNAPSHOT_TIMEOUT: Duration = Duration::from_mins(1);

#[derive(Clone)]
pub struct Settings {
    pub port: u16,
    pub flows: SyncFlows,
    pub keys: Keys,
    /// Each with the address to connect to it from.
    pub peers: BTreeMap<IpAddr, Option<IpAddr>>,
    pub claim: Claim,
    pub topology: Arc<Topology>,
    /// Until then the peers would take every slot for one in which this node differs.
    pub has_tables: bool,
}

/// What the writer has put in the maps.
pub struct Written {
    pub pools: Pools,
    pub placement: Arc<Placement>,
    pub slot_key: HashKey,
    pub moved: FxHashMap<ServiceId, SlotSet>,
}

/// Whether a flush looks through the tables, beyond what the last changes need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scan {
    IfNeeded,
    Always,
}

#[derive(Default)]
pub(super) struct State {
    pub peers: BTreeMap<IpAddr, Peer>,
    /// What the collector has yet to take up.
    pub written: Option<Written>,
    pub services: Services,
    /// The latest of all, and the latest of those that this node's own flushes have drawn.
    pub ticket: Ticket,
    pub own_ticket: Ticket,
    pub wants_scan: bool,
    pub have_agreements_changed: bool,
    /// Backends that only a peer has, with flows.
    pub lacked: BTreeSet<(ServiceName, BackendAddress)>,
    pub listen_error: Option<String>,
    pub overflows: u64,
    pub refusals: [u64; SyncRefusal::ALL.len()],
    /// A peer's flows count as loaded once it has answered this.
    pub awaited_ticket: Ticket,
    /// When the wait for that began: at this node's first tables, or at its return to the network.
    began: Option<Instant>,
    /// The peers that its start gave up on. None until it no longer waits.
    given_up: Option<Vec<IpAddr>>,
}

impl State {
    pub fn draw_ticket(&mut self) -> Ticket {
        self.ticket.0 += 1;
        self.ticket
    }

    pub fn broadcast(&mut self, item: &Item) {
        for (address, peer) in &mut self.peers {
            let Some(publication) = &mut peer.publication else { continue };
            if !publication.outbox.push(item.clone()) {
                peer.report.overflows += 1;
                tracing::warn!(peer = %address, "a peer has fallen behind, and gets a snapshot");
            }
            publication.wake.notify_one();
        }
    }

    fn awaited(&self) -> impl Iterator<Item = IpAddr> {
        let is_awaited = |peer: &Peer| {
            let Some(began) = self.began else { return true };
            let silence = peer.heard_at.unwrap_or(began).elapsed();
            !peer.has_loaded && silence < ANSWER_TIMEOUT && began.elapsed() < SNAPSHOT_TIMEOUT
        };
        let waiting = self.peers.iter().filter(|_| self.given_up.is_none());
        waiting.filter(move |(_, peer)| is_awaited(peer)).map(|(&address, _)| address)
    }
}

pub struct Node {
    /// That of the data path.
    pub(super) id: String,
    pub(super) maps: Arc<Maps>,
    settings: watch::Sender<Arc<Settings>>,
    /// Whoever needs both locks this one first.
    pub(super) copier: Mutex<Copier>,
    pub(super) state: Mutex<State>,
    pub(super) wake_collector: Notify,
    /// Fires when a peer has confirmed or answered a ticket, or has gone.
    pub(super) progress: watch::Sender<()>,
    pub(super) on_change: Arc<dyn Fn() + Send + Sync>,
}

impl Node {
    pub(super) fn new(
        maps: &Arc<Maps>,
        clock: &Arc<Clock>,
        settings: Settings,
        on_change: Arc<dyn Fn() + Send + Sync>,
    ) -> Self {
        // The last process knew which peers it had lost, and this one cannot tell whether they come back whole.
        maps.settle_lost_peers(false);
        let node = Self {
            id: maps.id(),
            maps: Arc::clone(maps),
            settings: watch::Sender::new(Arc::new(settings)),
            copier: Copier::new(Arc::clone(maps), Arc::clone(clock)).into(),
            state: Mutex::default(),
            wake_collector: Notify::new(),
            progress: watch::Sender::new(()),
            on_change,
        };
        node.follow_settings();
        node
    }

    pub fn settings(&self) -> Arc<Settings> {
        Arc::clone(&self.settings.borrow())
    }

    pub(super) fn watch_settings(&self) -> watch::Receiver<Arc<Settings>> {
        self.settings.subscribe()
    }

    /// The port must stay the same.
    pub fn configure(&self, settings: Settings) {
        self.settings.send_replace(Arc::new(settings));
        self.follow_settings();
    }

    fn follow_settings(&self) {
        let (settings, mut state) = (self.settings(), self.state.lock());
        let before = state.peers.len();
        state.peers.retain(|address, _| settings.peers.contains_key(address));
        state.have_agreements_changed |= state.peers.len() < before;
        settings.peers.keys().for_each(|&address| _ = state.peers.entry(address).or_default());
        if settings.has_tables {
            state.began.get_or_insert_with(Instant::now);
        }
    }

    pub fn follow(&self, mut written: Written) {
        let mut state = self.state.lock();
        for (service, slots) in state.written.take().into_iter().flat_map(|skipped| skipped.moved) {
            written.moved.entry(service).and_modify(|later| later.add(&slots)).or_insert(slots);
        }
        state.written = Some(written);
        self.wake_collector.notify_one();
    }

    pub fn claims(&self) -> BTreeMap<IpAddr, Claim> {
        self.state
            .lock()
            .peers
            .iter()
            .filter_map(|(&address, peer)| Some((address, peer.claim.clone()?)))
            .collect()
    }

    /// Whether a peer that has never told its ports turns this node away. It may then give out any of them.
    pub fn is_unlisted(&self) -> bool {
        self.state.lock().peers.values().any(|peer| peer.lacks_this_node && peer.claim.is_none())
    }

    pub fn take_lacked_backends(&self) -> BTreeSet<(ServiceName, BackendAddress)> {
        std::mem::take(&mut self.state.lock().lacked)
    }

    /// Whether a start may end: each peer has sent its flows, or has been waited for long enough.
    pub fn may_start(&self) -> bool {
        let mut state = self.state.lock();
        if state.given_up.is_none() && state.awaited().next().is_none() {
            let missing = state.peers.iter().filter(|(_, peer)| !peer.has_loaded);
            let give_up = |(&address, peer): (&IpAddr, &Peer)| {
                let cause = peer.outbound_error.as_deref().unwrap_or("its snapshot has not ended");
                tracing::warn!(peer = %address, cause, "starting without a peer's flows");
                address
            };
            state.given_up = Some(missing.map(give_up).collect());
        }
        state.given_up.is_some()
    }

    /// Has [`Self::may_start`] wait again, for what the peers have now.
    pub fn await_again(&self) {
        let mut state = self.state.lock();
        state.own_ticket = state.draw_ticket();
        (state.awaited_ticket, state.began, state.given_up) = (state.own_ticket, Some(Instant::now()), None);
        state.peers.values_mut().for_each(|peer| (peer.has_loaded, peer.heard_at) = (false, None));
        self.wake_collector.notify_one();
    }

    /// For a daemon that is serving already.
    pub fn await_nobody(&self) {
        self.state.lock().given_up.get_or_insert_default();
    }

    /// Waits until this node and each connected peer have all that the other had, under the tables that both have now.
    /// Returns the peers that were not done within `limit`.
    pub async fn flush(&self, scan: Scan, limit: Duration) -> Vec<IpAddr> {
        let mut progress = self.progress.subscribe();
        let ticket = {
            let mut state = self.state.lock();
            state.wants_scan |= scan == Scan::Always;
            state.own_ticket = state.draw_ticket();
            state.own_ticket
        };
        self.wake_collector.notify_one();
        let behind = || -> Vec<_> {
            self.state
                .lock()
                .peers
                .iter()
                .filter(|(_, peer)| peer.is_behind(ticket))
                .map(|(&it, _)| it)
                .collect()
        };
        tokio::time::timeout(limit, async {
            while !behind().is_empty() && progress.changed().await.is_ok() {}
        })
        .await
        .ok();
        behind()
    }

    /// Whether the flow has been sent to the peers, or has come from one.
    pub fn has_told(&self, flow: &Flow) -> bool {
        self.copier.lock().has_told(flow)
    }

    pub fn status(&self) -> (SyncStatus, BTreeMap<IpAddr, PeerSyncStatus>) {
        let (settings, state) = (self.settings(), self.state.lock());
        let is_missing = |address: &IpAddr| state.peers.get(address).is_some_and(|peer| !peer.has_loaded);
        let status = SyncStatus {
            port: settings.port,
            flows: settings.flows,
            key_ids: settings.keys.iter().map(|key| key.id.clone()).collect(),
            error: state.listen_error.clone(),
            awaited: state.awaited().collect(),
            started_without: state.given_up.iter().flatten().copied().filter(is_missing).collect(),
            nat_ports: settings.claim.ports.map(|ports| ports.map(|it| it.to_string())),
            overflows: state.overflows,
            refusals: SyncRefusal::ALL.iter().map(|it| it.name().to_owned()).zip(state.refusals).collect(),
        };
        let of_peer =
            |(&address, peer): (&IpAddr, &Peer)| (address, peer.status(&settings.claim, &state.services));
        (status, state.peers.iter().map(of_peer).collect())
    }

    pub(super) fn count(&self, refusal: SyncRefusal) {
        self.state.lock().refusals[refusal as usize] += 1;
    }

    pub(super) fn broadcast(&self, batch: &Batch) {
        if !batch.is_empty() {
            let item =
                Item::Frame { frame: Message::Records(Records::new(batch)).frame(), records: batch.len() };
            self.state.lock().broadcast(&item);
        }
    }

    /// None if it is no longer a peer.
    pub(super) fn with_peer<T>(&self, address: IpAddr, work: impl FnOnce(&mut Peer) -> T) -> Option<T> {
        self.state.lock().peers.get_mut(&address).map(work)
    }
}

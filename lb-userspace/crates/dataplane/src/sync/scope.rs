//! Which services' entries the peers may need.

use std::sync::Arc;
use std::time::Duration;

use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::clock::Seconds;
use lb_common::flow::{Address, HashKey, Protocol};
use lb_common::service::{Service, ServiceId};
use lb_model::config::{BackendAddress, ServiceName};
use lb_model::plan::Pool;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::Copier;
use super::changes::Rings;
use crate::{Placed, SlotSet};

/// The routine scans for which a service is watched after it last had something to send.
const WATCHED_SCANS: u8 = 2;
/// A live flow is sent again when its deadline has moved by this part of its timeout, and a scan looks for those as often.
const REFRESHES: u32 = 8;
const SCAN_PERIODS: (Seconds, Seconds) = (Seconds(1), Seconds(30));

/// A service as the writer has placed it.
#[derive(Debug, PartialEq, Eq)]
pub struct SyncedService {
    pub name: ServiceName,
    pub id: ServiceId,
    /// Of its name, its VIPs and whether it uses NAT. A peer with the same one can take its flows over.
    pub identity: u64,
    /// Two nodes with the same one send every flow that they do not know to the same backend.
    pub table: u64,
    pub backends: Vec<(BackendId, BackendAddress)>,
    /// Without its table.
    pub(super) settings: Service,
    pub(super) vips: Vec<Address>,
    /// Zero for none.
    pub(super) persistence: Seconds,
    has_udp: bool,
}

impl SyncedService {
    pub fn new(pool: &Pool, placed: &Placed, slot_key: &HashKey) -> Self {
        let (service, mut table) = (&pool.service, Xxh3::new());
        let settings = Service::new(service.settings(), None);
        table.update(placed.digest.as_bytes());
        table.update(bytemuck::bytes_of(slot_key));
        table.update(&[settings.by_client().into()]);
        let mut vips: Vec<_> = service.vips.iter().flat_map(|vip| vip.prefix().addresses()).collect();
        vips.sort_unstable();
        vips.dedup();
        let mut words: Vec<_> = service.vips.iter().map(ToString::to_string).collect();
        words.sort_unstable();
        let identity = format!("{} {} {}", service.name, settings.translates(), words.join(" "));
        Self {
            name: service.name.clone(),
            id: placed.id,
            identity: xxh3_64(identity.as_bytes()),
            table: table.digest(),
            backends: placed.join(pool).map(|(member, it)| (it.id, member.backend.address)).collect(),
            settings,
            vips: vips.into_iter().map(Address::from).collect(),
            persistence: Seconds(service.persistence.map_or(0, |it| it.timeout.as_secs() as u32)),
            has_udp: service.vips.iter().any(|vip| vip.protocol == Protocol::Udp),
        }
    }

    /// Whether its lookup table says nothing of where its flows are.
    fn is_stateful(&self) -> bool {
        self.settings.translates() || self.settings.places_anywhere()
    }

    fn shortest_timeout(&self) -> Seconds {
        let idle = self.settings.idle_timeout(if self.has_udp { Protocol::Udp } else { Protocol::Tcp });
        if self.persistence == Seconds(0) { idle } else { idle.min(self.persistence) }
    }
}

/// How far the deadline of an entry with this timeout moves before the peers are told.
pub(super) fn refresh_step(timeout: Seconds) -> Seconds {
    Seconds((timeout.0 / REFRESHES).max(1))
}

/// How much earlier than the truth a peer may think that a busy flow's last packet came: the deadline must move by one
/// step, and the next scan may be another step away. Each of the two is rounded to a second.
pub fn copy_lag(timeout: Seconds) -> Seconds {
    Seconds(2 * (refresh_step(timeout).0 + 1))
}

pub(super) struct Watched {
    pub service: Arc<SyncedService>,
    /// The slots in which a peer's table may have another owner.
    pub unsure: Option<SlotSet>,
    /// Set while it may have flows that differ from its table.
    scans_left: u8,
}

impl Watched {
    pub fn keep_watching(&mut self) {
        self.scans_left = WATCHED_SCANS;
    }

    pub fn sends_all(&self, is_asked: bool) -> bool {
        is_asked || self.service.is_stateful()
    }

    pub fn is_watched(&self, sends_all: bool) -> bool {
        self.sends_all(sends_all) || self.scans_left > 0 || self.unsure.is_some()
    }
}

pub(super) struct Scope {
    pub services: Vec<Watched>,
    /// Each backend's index in `services`, or one that is beyond it.
    service_of: Vec<u16>,
    pub slot_key: HashKey,
    /// With `sync_flows = "all"`.
    pub sends_all: bool,
}

impl Scope {
    pub fn new() -> Self {
        let service_of = vec![u16::MAX; MAX_BACKENDS];
        Self { services: Vec::new(), service_of, slot_key: HashKey::from_seed(0), sends_all: false }
    }

    pub fn of(&mut self, backend: BackendId) -> Option<&mut Watched> {
        self.services.get_mut(usize::from(self.service_of[backend.index()]))
    }

    fn watched(&self) -> impl Iterator<Item = &SyncedService> {
        self.services.iter().filter(|it| it.is_watched(self.sends_all)).map(|it| &*it.service)
    }
}

impl Copier {
    /// A service that is not the very same as before is watched, as its flows may differ from its table now.
    pub fn follow(&mut self, services: &[Arc<SyncedService>], slot_key: HashKey, sends_all: bool) {
        self.follow_tables();
        let scope = &mut self.scope;
        let mut before: FxHashMap<_, _> = scope.services.drain(..).map(|it| (it.service.id, it)).collect();
        scope.service_of.fill(u16::MAX);
        for (service, index) in services.iter().zip(0..) {
            service.backends.iter().for_each(|(id, _)| scope.service_of[id.index()] = index);
            let kept = before.remove(&service.id).filter(|it| Arc::ptr_eq(&it.service, service));
            let new = || Watched { service: Arc::clone(service), unsure: None, scans_left: WATCHED_SCANS };
            scope.services.push(kept.unwrap_or_else(new));
        }
        (scope.slot_key, scope.sends_all) = (slot_key, sends_all);
        self.write_watched();
    }

    /// `unsure` gives the slots of a service in which a peer's table may have another owner.
    pub fn set_unsure(&mut self, unsure: impl Fn(&SyncedService) -> Option<SlotSet>) {
        self.scope.services.iter_mut().for_each(|it| it.unsure = unsure(&it.service));
        self.write_watched();
    }

    /// For when a routine scan has ended.
    pub fn end_routine(&mut self) {
        self.scope.services.iter_mut().for_each(|it| it.scans_left = it.scans_left.saturating_sub(1));
        self.write_watched();
    }

    pub fn watches_any(&self) -> bool {
        self.scope.watched().next().is_some()
    }

    /// The time between routine scans.
    pub fn scan_period(&self) -> Duration {
        let step = self.scope.watched().map(|it| refresh_step(it.shortest_timeout())).min();
        Duration::from_secs(step.unwrap_or(SCAN_PERIODS.1).clamp(SCAN_PERIODS.0, SCAN_PERIODS.1).0.into())
    }

    pub(super) fn write_watched(&self) {
        let mut bits = [0_u64; MAX_BACKENDS / 64];
        for (id, _) in self.scope.watched().flat_map(|service| &service.backends) {
            bits[id.index() / 64] |= 1 << (id.index() % 64);
        }
        Rings::watch(&self.maps.cpus, &bits);
    }
}

//! The set of maps, and how it is created, pinned and opened again.

use std::cell::RefCell;
use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow};
use bytemuck::Pod;
use lb_common::LAYOUT_VERSION;
use lb_common::backend::{Backend, MAX_BACKENDS};
use lb_common::bucket::BucketCount;
use lb_common::changes::Change;
use lb_common::clock::Time;
use lb_common::entry::{Entry, FRAGMENT_ENTRIES};
use lb_common::flow::HashKey;
use lb_common::load::{LOADS, Load};
use lb_common::path::Path;
use lb_common::second_chance::{HISTORIES, History};
use lb_common::service::{SERVICE_IDS, Service, ServiceId, TableIndex};
use lb_common::symbol::{MAX_VALUE_BYTES, Symbol};
use lb_common::table::Table;
use lb_common::vip_map::{MAX_VIPS, VipMap, VipMaps};
use lb_model::config::Capacity;
use lb_model::problem::Problem;
use parking_lot::{Mutex, ReentrantMutex, RwLock};
use rustc_hash::FxHashSet;

use super::clock::jiffy_length;
use super::cpus::{CPUS_PIN, Cpus};
use super::drains::Drains;
use super::flows::FlowTable;
use super::guards::GuardMap;
use super::labels::{BackendLabel, ServiceLabel};
use super::mapped::{self, Mapped};
use super::nat::NatTable;
use super::object::{Definition, Symbols};
use super::picks::PickMaps;
use super::pins::{Pins, VERSION_PIN, create_pinned};
use super::service_drops::ServiceDrops;
use super::sys::GracePeriod;
use super::timeout_raises::TimeoutRaises;

/// Lets a few tables be switched before one has to wait for a grace period.
const SPARE_TABLES: usize = 16;
const _: () = assert!((MAX_VIPS + SPARE_TABLES) * size_of::<Table>() < MAX_VALUE_BYTES);
const _: () = assert!(MAX_VIPS + SPARE_TABLES <= TableIndex::COUNT);

pub struct Maps {
    version: Mapped<u64>,
    pub vip_maps: Mapped<VipMaps>,
    pub services: Mapped<Service>,
    pub service_labels: Mapped<ServiceLabel>,
    pub tables: Mapped<Table>,
    /// A resized map is pinned beside the old under the next number.
    pub(super) tables_number: u32,
    pub backends: Mapped<Backend>,
    pub backend_labels: Mapped<BackendLabel>,
    pub paths: Mapped<Path>,
    pub flows: FlowTable,
    pub fragments: Mapped<Entry>,
    pub loads: Mapped<Load>,
    pub histories: Mapped<History>,
    pub(super) nat: RwLock<Option<Arc<NatTable>>>,
    pub(super) picks: RwLock<Option<Arc<PickMaps>>>,
    pub(super) guards: RwLock<Option<Arc<GuardMap>>>,
    pub cpus: Cpus,
    pub drains: Drains,
    pub service_drops: ServiceDrops,
    pub(super) timeout_raises: Mutex<TimeoutRaises>,
    /// What replays of the CPUs' queues have changed. The thread that replays holds it.
    pub(super) replayed_changes: Mutex<Vec<Change>>,
    /// The services in whose tables flow sync has marked slots since the writer last looked. Each of the two holds the lock
    /// while it works, so that no table is switched, and no backend retired, under a flow that is being entered.
    pub(super) marked_by_sync: ReentrantMutex<RefCell<FxHashSet<ServiceId>>>,
    pub secret: HashKey,
    pub grace: GracePeriod,
}

pub(super) fn table_count(capacity: Capacity) -> usize {
    usize::from(capacity.max_services) + SPARE_TABLES
}

enum Source {
    Create(Capacity),
    Open,
}

impl Maps {
    /// Replaces whatever an interrupted start left.
    pub fn create(pins: &Pins, capacity: Capacity) -> Result<Self> {
        pins.clear()?;
        let maps = Self::gather(pins, &Source::Create(capacity), Mapped::create("lb_version", 1)?)?;
        maps.cpus.0.pin(&pins.path(CPUS_PIN))?;
        maps.drains.pin(pins)?;
        maps.service_drops.pin(pins)?;
        maps.set_version(LAYOUT_VERSION.into());
        maps.version.pin(&pins.path(VERSION_PIN))?;
        Ok(maps)
    }

    /// None if nothing is pinned. It changes nothing, so the maps of an earlier layout are yet to be migrated.
    pub fn open(pins: &Pins) -> Result<Option<Self>> {
        if !pins.path(VERSION_PIN).exists() {
            return Ok(None);
        }
        let refusal = || Problem::new(format!("cannot adopt the data path in {}", pins.folder().display()));
        let damaged = |error| {
            refusal().because(format!("{error:#}")).help("run `lb detach`, which ends its connections")
        };
        let version_map = Mapped::<u64>::open(&pins.path(VERSION_PIN), Some(1)).map_err(damaged)?;
        let version = version_map.get(0);
        if !(1..=LAYOUT_VERSION.into()).contains(&version) {
            return Err(refusal()
                .because(format!("its layout is version {version}, and this lb knows up to {LAYOUT_VERSION}; it keeps forwarding"))
                .help("start the newer lb again, or run `lb detach`, which ends its connections")
                .into());
        }
        Ok(Some(Self::gather(pins, &Source::Open, version_map).map_err(damaged)?))
    }

    fn gather(pins: &Pins, source: &Source, version: Mapped<u64>) -> Result<Self> {
        fn get<T: Pod>(pins: &Pins, source: &Source, name: &str, len: usize) -> Result<Mapped<T>> {
            match source {
                Source::Create(_) => create_pinned(pins, name, len),
                Source::Open => Mapped::open(&pins.path(name), Some(len)),
            }
        }
        // Version 1 has none, unless its migration was cut short.
        let has_cpus = version.get(0) > 1 || pins.path(CPUS_PIN).exists();
        let cpus = if has_cpus { Cpus::open(&pins.path(CPUS_PIN)) } else { Cpus::create() }?;
        let vip_maps: Mapped<VipMaps> = get(pins, source, "directory", 1)?;
        let (tables_number, tables, flows) = match *source {
            Source::Create(capacity) => {
                let mut secret: HashKey = bytemuck::Zeroable::zeroed();
                getrandom::fill(bytemuck::bytes_of_mut(&mut secret))
                    .map_err(|error| anyhow!("no randomness: {error}"))?;
                mapped::store(secret_words(&vip_maps), bytemuck::bytes_of(&secret));
                let flows = FlowTable::create(pins, 0, BucketCount::for_flows(capacity.max_flows))?;
                (0, create_pinned(pins, "tables_0", table_count(capacity))?, flows)
            }
            Source::Open => {
                let newest =
                    |stem| pins.numbered(stem)?.pop().with_context(|| format!("the {stem} map is missing"));
                let number = newest("tables")?;
                let tables = Mapped::open(&pins.path(&format!("tables_{number}")), None)?;
                (number, tables, FlowTable::open(pins, newest("flows")?)?)
            }
        };
        let mut secret = bytemuck::Zeroable::zeroed();
        mapped::load(secret_words(&vip_maps), bytemuck::bytes_of_mut(&mut secret));
        Ok(Self {
            version,
            vip_maps,
            services: get(pins, source, "services", SERVICE_IDS)?,
            service_labels: get(pins, source, "service_labels", SERVICE_IDS)?,
            tables,
            tables_number,
            backends: get(pins, source, "backends", MAX_BACKENDS)?,
            backend_labels: get(pins, source, "backend_labels", MAX_BACKENDS)?,
            paths: get(pins, source, "paths", 2 * MAX_BACKENDS)?,
            flows,
            fragments: get(pins, source, "fragments", FRAGMENT_ENTRIES)?,
            loads: get(pins, source, "loads", LOADS)?,
            histories: get(pins, source, "histories", HISTORIES)?,
            nat: NatTable::open(pins)?.map(Arc::new).into(),
            picks: PickMaps::open(pins)?.map(Arc::new).into(),
            guards: GuardMap::open(pins)?.map(Arc::new).into(),
            cpus,
            drains: Drains::open(pins)?,
            service_drops: ServiceDrops::open(pins)?,
            timeout_raises: Mutex::default(),
            replayed_changes: Mutex::default(),
            marked_by_sync: ReentrantMutex::default(),
            secret,
            grace: GracePeriod::new().context("cannot create a map of maps")?,
        })
    }

    /// The layout that the pins have.
    pub(super) fn version(&self) -> u64 {
        self.version.get(0)
    }

    pub(super) fn set_version(&self, version: u64) {
        self.version.set(0, &version);
    }

    /// The maps and numbers that all programs share.
    pub(super) fn symbols<'a>(&'a self, old_flows: Option<&'a FlowTable>) -> Result<Symbols<'a>> {
        use Definition::{Map, Number, Value};
        let old = old_flows.unwrap_or(&self.flows);
        Ok(vec![
            (Symbol::VipMaps, Value(self.vip_maps.fd())),
            (Symbol::Services, Value(self.services.fd())),
            (Symbol::Tables, Value(self.tables.fd())),
            (Symbol::Backends, Value(self.backends.fd())),
            (Symbol::Paths, Value(self.paths.fd())),
            (Symbol::Flows, Value(self.flows.buckets.fd())),
            (Symbol::OldFlows, Value(old.buckets.fd())),
            (Symbol::Clients, Map(self.flows.clients.fd())),
            (Symbol::OldClients, Map(old.clients.fd())),
            (Symbol::Cpus, Map(self.cpus.0.fd())),
            (Symbol::ServiceDrops, Map(self.service_drops.0.fd())),
            (Symbol::Fragments, Map(self.fragments.fd())),
            (Symbol::Loads, Map(self.loads.fd())),
            (Symbol::Histories, Map(self.histories.fd())),
            (Symbol::TableCount, Number(self.tables.len() as u64)),
            (Symbol::BucketCount, Number(self.flows.size().0.into())),
            (Symbol::OldBucketCount, Number(old_flows.map_or(0, |old| old.size().0).into())),
            jiffy_length()?,
        ])
    }

    /// Tells this data path from any other, for as long as it is pinned.
    pub fn id(&self) -> String {
        format!("{:08x}", xxhash_rust::xxh3::xxh3_64(bytemuck::bytes_of(&self.secret)) as u32)
    }

    pub fn nat(&self) -> Option<Arc<NatTable>> {
        self.nat.read().clone()
    }

    pub fn picks(&self) -> Option<Arc<PickMaps>> {
        self.picks.read().clone()
    }

    pub fn guards(&self) -> Option<Arc<GuardMap>> {
        self.guards.read().clone()
    }

    /// Until then the data path hands over packets to split, and afterwards it counts them as dropped.
    pub fn promise_to_read(&self, until: Time) {
        self.vip_maps.words(0)[offset_of!(VipMaps, daemon_until) / 8].store(until.bits(), Ordering::Relaxed);
    }

    pub(super) fn side(&self) -> &AtomicU64 {
        &self.vip_maps.words(0)[offset_of!(VipMaps, side) / 8]
    }

    pub(super) fn vip_map_words(&self, side: u64) -> &[AtomicU64] {
        let start = offset_of!(VipMaps, sides) + (side as usize & 1) * size_of::<VipMap>();
        &self.vip_maps.words(0)[start / 8..][..size_of::<VipMap>() / 8]
    }

    pub(super) fn has_secret(&self) -> bool {
        mapped::equals(secret_words(&self.vip_maps), bytemuck::bytes_of(&self.secret))
    }

    pub(super) fn restore_secret(&self) {
        mapped::store(secret_words(&self.vip_maps), bytemuck::bytes_of(&self.secret));
    }
}

fn secret_words(vip_maps: &Mapped<VipMaps>) -> &[AtomicU64] {
    &vip_maps.words(0)[offset_of!(VipMaps, secret) / 8..][..size_of::<HashKey>() / 8]
}

//! The set of maps, and how it is created, pinned and opened again.

use std::mem::offset_of;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow};
use bytemuck::Pod;
use lb_common::LAYOUT_VERSION;
use lb_common::backend::{Backend, MAX_BACKENDS};
use lb_common::bucket::BucketCount;
use lb_common::chance::{HISTORIES, History};
use lb_common::clock::Time;
use lb_common::counters::{Cpu, Traffic};
use lb_common::direct::{self, Direct};
use lb_common::directory::{Catalog, Directory, MAX_VIPS};
use lb_common::entry::{Entry, FRAGMENT_ENTRIES};
use lb_common::flow::HashKey;
use lb_common::load::{LOADS, Load};
use lb_common::path::Path;
use lb_common::service::{SERVICE_IDS, Service};
use lb_common::table::Table;
use parking_lot::RwLock;

use super::flows::FlowTable;
use super::labels::{BackendLabel, ServiceLabel};
use super::mapped::{self, Mapped};
use super::nat::{NAT_PINS, NatTable};
use super::pins::Pins;
use super::sys::GracePeriod;
use crate::config::Capacity;
use crate::problem::Problem;

/// One word, in every version. It is pinned last, so it also says that the set is whole.
pub(super) const VERSION_PIN: &str = "version";
/// Lets a few tables be switched before one has to wait for a grace period.
const SPARE_TABLES: usize = 16;
const _: () = assert!((MAX_VIPS + SPARE_TABLES) * size_of::<Table>() < direct::MAX_BYTES);

pub struct Maps {
    pub directory: Mapped<Directory>,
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
    pub traffic: Mapped<Traffic>,
    pub cpus: Mapped<Cpu>,
    pub secret: HashKey,
    pub grace: GracePeriod,
}

pub(super) fn table_places(capacity: Capacity) -> usize {
    usize::from(capacity.max_services) + SPARE_TABLES
}

pub(super) fn create_pinned<T: Pod>(pins: &Pins, name: &str, len: usize) -> Result<Mapped<T>> {
    let is_direct = ["services", "tables", "backends", "paths", "flows"]
        .contains(&name.trim_end_matches(|it: char| !it.is_alphabetic()));
    let create = if is_direct { Mapped::create_whole } else { Mapped::create };
    let map = create(&format!("lb_{name}"), len).map_err(|error| {
        Problem::from(error)
            .help("lower max_flows, max_nat_flows or max_services, or raise the process's memory limit")
    })?;
    map.pin(&pins.path(name))?;
    Ok(map)
}

enum Source {
    Create(Capacity),
    Open,
}

impl Maps {
    /// Replaces whatever an interrupted start left.
    pub fn create(pins: &Pins, capacity: Capacity) -> Result<Self> {
        pins.clear()?;
        let maps = Self::gather(pins, &Source::Create(capacity))?;
        let version = Mapped::<u64>::create("lb_version", 1)?;
        version.set(0, &LAYOUT_VERSION.into());
        version.pin(&pins.path(VERSION_PIN))?;
        Ok(maps)
    }

    /// None if nothing is pinned.
    pub fn open(pins: &Pins) -> Result<Option<Self>> {
        if !pins.path(VERSION_PIN).exists() {
            return Ok(None);
        }
        let refusal = || Problem::new(format!("cannot adopt the data path in {}", pins.folder().display()));
        let damaged = |error| {
            refusal().because(format!("{error:#}")).help("run `lb detach`, which ends its connections")
        };
        let version = Mapped::<u64>::open(&pins.path(VERSION_PIN), Some(1)).map_err(damaged)?.get(0);
        if version != u64::from(LAYOUT_VERSION) {
            return Err(refusal()
                .because(format!("its layout is version {version}, and this lb knows up to {LAYOUT_VERSION}; it keeps forwarding"))
                .help("start the newer lb again, or run `lb detach`, which ends its connections")
                .into());
        }
        Ok(Some(Self::gather(pins, &Source::Open).map_err(damaged)?))
    }

    fn gather(pins: &Pins, source: &Source) -> Result<Self> {
        fn get<T: Pod>(pins: &Pins, source: &Source, name: &str, len: usize) -> Result<Mapped<T>> {
            match source {
                Source::Create(_) => create_pinned(pins, name, len),
                Source::Open => Mapped::open(&pins.path(name), Some(len)),
            }
        }
        let cpus = aya::util::nr_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))?;
        let directory: Mapped<Directory> = get(pins, source, "directory", 1)?;
        let (tables_number, tables, flows) = match *source {
            Source::Create(capacity) => {
                let mut secret: HashKey = bytemuck::Zeroable::zeroed();
                getrandom::fill(bytemuck::bytes_of_mut(&mut secret))
                    .map_err(|error| anyhow!("no randomness: {error}"))?;
                mapped::store(secret_words(&directory), bytemuck::bytes_of(&secret));
                let flows = FlowTable::create(pins, 0, BucketCount::for_flows(capacity.max_flows))?;
                (0, create_pinned(pins, "tables_0", table_places(capacity))?, flows)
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
        mapped::load(secret_words(&directory), bytemuck::bytes_of_mut(&mut secret));
        Ok(Self {
            directory,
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
            traffic: get(pins, source, "traffic", cpus * MAX_BACKENDS)?,
            cpus: get(pins, source, "cpus", cpus)?,
            secret,
            grace: GracePeriod::new().context("cannot create a map of maps")?,
        })
    }

    pub(super) fn direct<'a>(&'a self, old_flows: Option<&'a FlowTable>) -> [(Direct, BorrowedFd<'a>); 7] {
        [
            (Direct::Directory, self.directory.fd()),
            (Direct::Services, self.services.fd()),
            (Direct::Tables, self.tables.fd()),
            (Direct::Backends, self.backends.fd()),
            (Direct::Paths, self.paths.fd()),
            (Direct::Flows, self.flows.buckets.fd()),
            (Direct::OldFlows, old_flows.unwrap_or(&self.flows).buckets.fd()),
        ]
    }

    /// The pin behind each other map of the program.
    pub(super) fn bindings(
        &self,
        pins: &Pins,
        old_flows: Option<&FlowTable>,
    ) -> Vec<(&'static str, PathBuf)> {
        let (flows, old) = (self.flows.number, old_flows.unwrap_or(&self.flows).number);
        [
            ("CLIENTS", format!("clients_{flows}")),
            ("OLD_CLIENTS", format!("clients_{old}")),
            ("FRAGMENTS", "fragments".to_owned()),
            ("LOADS", "loads".to_owned()),
            ("HISTORIES", "histories".to_owned()),
            ("TRAFFIC", "traffic".to_owned()),
            ("CPUS", "cpus".to_owned()),
        ]
        .into_iter()
        .chain(NAT_PINS.into_iter().filter(|_| self.nat().is_some()).map(|(map, pin)| (map, pin.to_owned())))
        .map(|(map, pin)| (map, pins.path(&pin)))
        .collect()
    }

    /// Tells this data path from any other, for as long as it is pinned.
    pub fn id(&self) -> String {
        format!("{:08x}", xxhash_rust::xxh3::xxh3_64(bytemuck::bytes_of(&self.secret)) as u32)
    }

    pub fn nat(&self) -> Option<Arc<NatTable>> {
        self.nat.read().clone()
    }

    /// Until then the data path hands over packets to split, and afterwards it counts them as dropped.
    pub fn promise_to_read(&self, until: Time) {
        self.directory.words(0)[offset_of!(Directory, daemon_until) / 8]
            .store(until.bits(), Ordering::Relaxed);
    }

    pub(super) fn side(&self) -> &AtomicU64 {
        &self.directory.words(0)[offset_of!(Directory, side) / 8]
    }

    pub(super) fn catalog_words(&self, side: u64) -> &[AtomicU64] {
        let start = offset_of!(Directory, catalogs) + (side as usize & 1) * size_of::<Catalog>();
        &self.directory.words(0)[start / 8..][..size_of::<Catalog>() / 8]
    }

    pub(super) fn restore_secret(&self) {
        mapped::store(secret_words(&self.directory), bytemuck::bytes_of(&self.secret));
    }
}

fn secret_words(directory: &Mapped<Directory>) -> &[AtomicU64] {
    &directory.words(0)[offset_of!(Directory, secret) / 8..][..size_of::<HashKey>() / 8]
}

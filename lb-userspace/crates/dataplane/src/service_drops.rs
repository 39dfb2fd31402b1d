//! Each service's drops, from userspace.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use lb_common::counters::{self, SERVICE_DROP_REASONS};
use lb_common::service::ServiceId;

use super::Pins;
use super::cpus::possible_cpus;
use super::mapped::Mapped;

const PIN: &str = "service_drops";
const COUNTERS: usize = SERVICE_DROP_REASONS.len() + 1;

/// A value for each possible CPU.
pub struct ServiceDrops(pub(super) Mapped<counters::ServiceDrops>);

impl ServiceDrops {
    /// If the pins lack the map, it makes one and leaves it to `pin`.
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        Mapped::open_or_create(&pins.path(PIN), "lb_svc_drops", possible_cpus()?).map(Self)
    }

    pub(super) fn pin(&self, pins: &Pins) -> Result<()> {
        self.0.pin_if_new(&pins.path(PIN))
    }

    fn on_each_cpu(&self, service: ServiceId) -> impl Iterator<Item = &[AtomicU64]> {
        (0..self.0.len()).map(move |cpu| &self.0.words(cpu)[service.index() * COUNTERS..][..COUNTERS])
    }

    /// For an id that goes to a new service.
    pub(super) fn clear(&self, service: ServiceId) {
        self.on_each_cpu(service).flatten().for_each(|counter| counter.store(0, Ordering::Relaxed));
    }

    /// By the names of the reasons, with `other` for the rare ones.
    pub fn of(&self, service: ServiceId) -> impl Iterator<Item = (&'static str, u64)> {
        let names = SERVICE_DROP_REASONS.iter().map(|reason| reason.name()).chain(["other"]);
        let sum = move |counter: usize| {
            self.on_each_cpu(service).map(|it| it[counter].load(Ordering::Relaxed)).sum()
        };
        names.enumerate().map(move |(counter, name)| (name, sum(counter)))
    }
}

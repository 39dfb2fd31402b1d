//! Each CPU's counters and switches, from userspace.

use std::mem::offset_of;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, anyhow};
use bytemuck::Pod;
use lb_common::backend::BackendId;
use lb_common::counters::{Counters, DropReason, Traffic};
use lb_common::cpu::{Cpu, ExtraRow};

use super::mapped::{self, Mapped};

pub(super) const CPUS_PIN: &str = "percpu";

/// The counters that belong to no backend.
pub struct Totals {
    pub drops: Vec<(DropReason, u64)>,
    pub untracked: u64,
    pub skipped_syns: u64,
}

/// A row for each possible CPU, and then the extra rows.
pub struct Cpus(pub(super) Mapped<Cpu>);

/// One row. A `Cpu` is too large to copy, so it is reached by the offsets of its fields.
#[derive(Clone, Copy)]
pub struct Row<'a>(&'a [AtomicU64]);

pub(super) fn possible_cpus() -> Result<usize> {
    aya::util::nr_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))
}

impl Cpus {
    /// It is not yet pinned.
    pub(super) fn create() -> Result<Self> {
        Mapped::create("lb_percpu", possible_cpus()? + ExtraRow::COUNT).map(Self)
    }

    pub fn open(pin: &Path) -> Result<Self> {
        Mapped::open(pin, Some(possible_cpus()? + ExtraRow::COUNT)).map(Self)
    }

    /// The rows of the CPUs themselves.
    pub fn each(&self) -> impl Iterator<Item = Row<'_>> {
        self.all_rows().take(self.0.len() - ExtraRow::COUNT)
    }

    pub(super) fn extra(&self, row: ExtraRow) -> Row<'_> {
        Row(self.0.words(self.0.len() - ExtraRow::COUNT + row as usize))
    }

    fn all_rows(&self) -> impl Iterator<Item = Row<'_>> {
        (0..self.0.len()).map(|row| Row(self.0.words(row)))
    }

    pub fn traffic_of(&self, backend: BackendId) -> Traffic {
        sum(self.all_rows().map(|row| row.get(traffic_offset(backend))))
    }

    pub(super) fn clear_traffic(&self, backend: BackendId) {
        self.all_rows().for_each(|row| row.set_traffic(backend, &Traffic::default()));
    }

    pub fn totals(&self) -> Totals {
        let counters: Counters = sum(self.all_rows().map(|row| row.get(offset_of!(Cpu, counters))));
        Totals {
            drops: DropReason::ALL.iter().map(|&reason| (reason, counters.drops[reason as usize])).collect(),
            untracked: counters.untracked,
            skipped_syns: counters.skipped_syns,
        }
    }

    /// It rises with each packet that the fast path sends by a tracked service's lookup table.
    pub fn notes(&self) -> u64 {
        self.each().map(|row| row.get::<u64>(offset_of!(Cpu, queue.head))).fold(0, u64::wrapping_add)
    }

    pub(super) fn skipped_syns(&self) -> u64 {
        self.each()
            .map(|row| row.get::<u64>(offset_of!(Cpu, counters.skipped_syns)))
            .fold(0, u64::wrapping_add)
    }

    pub(super) fn is_syncing(&self) -> bool {
        self.each().any(|row| row.word(offset_of!(Cpu, is_syncing)).load(Ordering::Relaxed) != 0)
    }

    /// Switches the rings of changes on or off.
    pub fn set_syncing(&self, is_on: bool) {
        self.each()
            .for_each(|row| row.word(offset_of!(Cpu, is_syncing)).store(is_on.into(), Ordering::SeqCst));
    }

    pub(super) fn set_tracing(&self, is_on: bool) {
        self.each()
            .for_each(|row| row.word(offset_of!(Cpu, is_tracing)).store(is_on.into(), Ordering::Release));
    }
}

impl<'a> Row<'a> {
    /// The word at this offset in a `Cpu`.
    pub fn word(self, offset: usize) -> &'a AtomicU64 {
        &self.0[offset / size_of::<u64>()]
    }

    pub(super) fn get<T: Pod>(self, offset: usize) -> T {
        let mut value = T::zeroed();
        mapped::load(&self.0[offset / size_of::<u64>()..], bytemuck::bytes_of_mut(&mut value));
        value
    }

    fn set<T: Pod>(self, offset: usize, value: &T) {
        mapped::store(&self.0[offset / size_of::<u64>()..], bytemuck::bytes_of(value));
    }

    pub(super) fn set_traffic(self, backend: BackendId, traffic: &Traffic) {
        self.set(traffic_offset(backend), traffic);
    }

    pub(super) fn set_counters(self, counters: &Counters) {
        self.set(offset_of!(Cpu, counters), counters);
    }

    pub(super) fn count_flow(self, backend: BackendId) {
        self.word(traffic_offset(backend) + offset_of!(Traffic, new_flows)).fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn count_untracked(self, backend: BackendId) {
        self.word(traffic_offset(backend) + offset_of!(Traffic, untracked)).fetch_add(1, Ordering::Relaxed);
        self.word(offset_of!(Cpu, counters.untracked)).fetch_add(1, Ordering::Relaxed);
    }
}

fn traffic_offset(backend: BackendId) -> usize {
    offset_of!(Cpu, traffic) + backend.index() * size_of::<Traffic>()
}

/// Adds up values that consist of 64-bit counters.
pub(super) fn sum<T: Pod>(values: impl Iterator<Item = T>) -> T {
    values.fold(T::zeroed(), |mut total, value| {
        let totals: &mut [u64] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut total));
        let counters: &[u64] = bytemuck::cast_slice(std::slice::from_ref(&value));
        totals.iter_mut().zip(counters).for_each(|(total, counter)| *total = total.wrapping_add(*counter));
        total
    })
}

//! Brings the pins of an earlier release up to this one's layout, while its program goes on forwarding.
//!
//! A migration has two halves, around the switch to the new program. Each half may be cut short and run again, and the
//! version is raised only after the second. Until then the earlier release can still take over, so neither half may write
//! what that cannot read.

use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use lb_common::LAYOUT_VERSION;
use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::counters::{Counters, DROP_COUNTERS, Traffic};
use lb_common::cpu::ExtraRow;
use lb_common::service::ServiceId;

use super::cpus::{self, CPUS_PIN, possible_cpus};
use super::mapped::Mapped;
use super::tables::Owners;
use super::{Maps, Pins};

struct Migration {
    /// The version that it starts from. It leads to the next.
    from: u64,
    /// Runs while only the old program is attached, and leaves maps that both can use.
    prepare: fn(&Pins, &Maps) -> Result<()>,
    /// Runs once no packet is in the old program.
    finish: fn(&Pins, &Maps) -> Result<()>,
    /// The pins that the next version does not have.
    obsolete: &'static [&'static str],
}

const MIGRATIONS: [Migration; LAYOUT_VERSION as usize - 1] = [Migration {
    from: 1,
    prepare: prepare_queues,
    finish: carry_counters_over,
    obsolete: &["traffic", "cpus"],
}];

fn pending(maps: &Maps) -> impl Iterator<Item = &'static Migration> {
    let version = maps.version();
    MIGRATIONS.iter().filter(move |migration| migration.from >= version)
}

pub(super) fn prepare(pins: &Pins, maps: &Maps) -> Result<()> {
    pending(maps).try_for_each(|migration| (migration.prepare)(pins, maps))
}

/// Returns whether there was anything to migrate.
pub(super) fn finish(pins: &Pins, maps: &Maps) -> Result<bool> {
    let from = maps.version();
    pending(maps).try_for_each(|migration| (migration.finish)(pins, maps))?;
    maps.set_version(LAYOUT_VERSION.into());
    MIGRATIONS.iter().flat_map(|migration| migration.obsolete).try_for_each(|pin| pins.remove(pin))?;
    let has_migrated = from != maps.version();
    if has_migrated {
        tracing::info!(from, to = LAYOUT_VERSION, "migrated the pinned maps");
    }
    Ok(has_migrated)
}

/// Version 1 read the flow table for every packet, so its marks do not cover every flow that differs from its slot's
/// owner. All slots count as mixed until a sweep has looked.
fn prepare_queues(pins: &Pins, maps: &Maps) -> Result<()> {
    if !pins.path(CPUS_PIN).exists() {
        maps.cpus.0.pin(&pins.path(CPUS_PIN))?;
    }
    for table in ServiceId::all().filter_map(|id| maps.services.get(id.index()).table()) {
        Owners::mark_in_place(maps, table, |_| true);
    }
    Ok(())
}

/// A value of version 1's `cpus`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct CpuOfVersion1 {
    syn_rate: u64,
    untracked: u64,
    skipped_syns: u64,
    rate_limits_and_padding: [u64; 13],
    drops: [u64; DROP_COUNTERS],
}

/// A value of version 1's `traffic`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct TrafficOfVersion1 {
    packets: u64,
    bytes: u64,
    new_flows: u64,
}

/// Sets the row, and does not add to it, so that a second run counts nothing twice.
fn carry_counters_over(pins: &Pins, maps: &Maps) -> Result<()> {
    let (count, row) = (possible_cpus()?, maps.cpus.extra(ExtraRow::Migrated));
    let old = Mapped::<CpuOfVersion1>::open(&pins.path("cpus"), Some(count))?;
    let CpuOfVersion1 { untracked, skipped_syns, drops, .. } = cpus::sum((0..count).map(|cpu| old.get(cpu)));
    row.set_counters(&Counters { untracked, skipped_syns, drops });

    let old = Mapped::<TrafficOfVersion1>::open(&pins.path("traffic"), Some(count * MAX_BACKENDS))?;
    for id in BackendId::all() {
        let TrafficOfVersion1 { packets, bytes, new_flows } =
            cpus::sum((0..count).map(|cpu| old.get(cpu * MAX_BACKENDS + id.index())));
        row.set_traffic(id, &Traffic { packets, bytes, new_flows, untracked: 0 });
    }
    Ok(())
}

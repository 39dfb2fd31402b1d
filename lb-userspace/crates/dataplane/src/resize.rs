//! Moves a running data path into maps of another size.

use anyhow::Result;
use lb_common::bucket::Client;
use lb_common::clock::Time;
use lb_common::entry::{Entry, State};
use lb_common::eviction::EvictionRank;
use lb_common::flow::{Address, Flow};
use lb_common::nat::RecordCount;
use lb_common::service::{SERVICE_IDS, ServiceId};
use lb_common::table::Table;
use lb_common::tracking::{Entries, EntryIndex};
use lb_model::config::Capacity;
use lb_model::problem::Problem;

use super::flows::FlowTable;
use super::mapped::Mapped;
use super::maps::table_count;
use super::nat::NatTable;
use super::{Maps, Pins, vip_map};

/// The copy is pinned only when whole, and nothing is written until the program uses it, so both stay equal.
pub(super) fn fit_tables(pins: &Pins, maps: &mut Maps, capacity: Capacity) -> Result<()> {
    let places = ServiceId::all().filter_map(|id| maps.services.get(id.index()).table());
    let in_use: Vec<_> =
        places.map(|place| usize::from(place.0)).filter(|&place| place < maps.tables.len()).collect();
    let len = table_count(capacity).max(in_use.iter().max().map_or(0, |place| place + 1));
    if len != maps.tables.len() {
        let tables = Mapped::<Table>::create_whole("lb_tables", len)?;
        for place in in_use {
            tables.set(place, &maps.tables.get(place));
        }
        tables.pin(&pins.path(&format!("tables_{}", maps.tables_number + 1)))?;
        maps.tables = tables;
        maps.tables_number += 1;
    }
    Ok(())
}

/// Records are not moved to a table of another size: ports are handed out meanwhile, and could be given twice.
pub(super) fn fit_nat(pins: &Pins, maps: &Maps, capacity: Capacity) -> Result<()> {
    let size = RecordCount::for_flows(capacity.max_nat_flows);
    match maps.nat() {
        Some(nat) if nat.size() == size => return Ok(()),
        Some(nat) if nat.in_use().any(|(_, state)| state.0.state() == State::Established) => {
            return Err(Problem::new("max_nat_flows cannot change while NAT has flows")
                .because("the running data path keeps forwarding")
                .help("restore the old value; or run `lb detach` first, which ends the connections")
                .into());
        }
        _ => {}
    }
    *maps.nat.write() = Some(NatTable::create(pins, size)?.into());
    Ok(())
}

pub(super) fn admit_flows(maps: &Maps, now: Time, capacity: Capacity) -> Result<(), Problem> {
    let live = maps.flows.entries().filter(|found| EvictionRank::of(found.entry, now).is_live()).count();
    if live > capacity.max_flows as usize {
        return Err(Problem::new(format!(
            "max_flows = {} is too few for the {live} live flows",
            capacity.max_flows
        ))
        .because("the running data path keeps forwarding")
        .help("raise max_flows, or wait for flows to end"));
    }
    Ok(())
}

/// Copies the entries of `old`, which the program consults on a miss until they are all here.
pub(super) fn move_flows(maps: &Maps, old: &FlowTable, now: Time) {
    let mut vips: Vec<Vec<Address>> = vec![Vec::new(); SERVICE_IDS];
    for (vip, service) in vip_map::vips(&maps.vip_map()) {
        if let Some(vips) = vips.get_mut(service.index()).filter(|vips| !vips.contains(&vip.address.into())) {
            vips.push(vip.address.into());
        }
    }
    let (mut moved, mut lost) = (0_u64, 0_u64);
    // Live flows first, in case the new table is smaller.
    for is_live in [true, false] {
        for found in old.entries().filter(|found| !is_live || EvictionRank::of(found.entry, now).is_live()) {
            let service = maps.backends.get(found.entry.backend().index()).service();
            let vips = service.and_then(|service| vips.get(service.index()));
            let Some(flow) = vips.and_then(|vips| old.flow(&maps.secret, found, vips)) else {
                continue;
            };
            let fits = move_flow(maps, old, found.index, &flow, now);
            moved += u64::from(is_live && fits);
            lost += u64::from(is_live && !fits);
        }
    }
    tracing::info!(moved, untracked = lost, "resized the flow table");
}

fn move_flow(maps: &Maps, old: &FlowTable, old_index: EntryIndex, flow: &Flow, now: Time) -> bool {
    let (table, hash) = (&maps.flows, maps.flows.hash(&maps.secret, flow));
    while table.find(&hash).is_none() {
        let entry = old.get(old_index);
        let is_proven =
            entry.state() == State::Established && EvictionRank::of(entry, now) < EvictionRank::HALF_OPEN;
        let needed = if is_proven { EvictionRank::HALF_OPEN } else { EvictionRank::EMPTY };
        let vacant = table.candidates(&hash).filter(|other| EvictionRank::of(other.entry, now) >= needed);
        let Some(other) = vacant.min_by_key(|other| other.entry != Entry::EMPTY) else {
            return false;
        };
        if table.take(other, entry, &Client::of(flow)) == other.entry {
            // A packet may have changed the old entry just before the copy hid it.
            table.replace(other.index, entry, old.get(old_index));
        }
    }
    true
}

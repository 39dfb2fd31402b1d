//! Moves a running data path into maps of another size.

use anyhow::Result;
use lb_common::bucket::Client;
use lb_common::clock::Time;
use lb_common::entry::{Entry, State};
use lb_common::flow::{Address, Flow};
use lb_common::nat::RecordCount;
use lb_common::rules::Vacancy;
use lb_common::service::{SERVICE_IDS, ServiceId};
use lb_common::table::Table;

use super::flows::{FlowTable, Seat};
use super::mapped::Mapped;
use super::maps::table_places;
use super::nat::NatTable;
use super::{Maps, Pins, catalog};
use crate::config::Capacity;
use crate::problem::Problem;

/// The copy is pinned only when whole, and nothing is written until the program uses it, so both stay equal.
pub(super) fn fit_tables(pins: &Pins, maps: &mut Maps, capacity: Capacity) -> Result<()> {
    let places = ServiceId::all().filter_map(|id| maps.services.get(id.index()).table());
    let in_use: Vec<_> =
        places.map(|place| usize::from(place.0)).filter(|&place| place < maps.tables.len()).collect();
    let len = table_places(capacity).max(in_use.iter().max().map_or(0, |place| place + 1));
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

/// A record's place depends on the table's size, and two flows may need the same place in another, so none is moved.
pub(super) fn fit_nat(pins: &Pins, maps: &Maps, capacity: Capacity) -> Result<()> {
    let size = RecordCount::for_flows(capacity.max_nat_flows);
    match maps.nat() {
        Some(nat) if nat.size() == size => return Ok(()),
        Some(nat) if nat.in_use().any(|(_, progress)| progress.0.state() == State::Established) => {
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
    let live = maps.flows.entries().filter(|&(_, entry)| Vacancy::of(entry, now) == Vacancy::NONE).count();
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
    for (vip, service) in catalog::vips(&maps.catalog()) {
        if let Some(vips) = vips.get_mut(service.index()).filter(|vips| !vips.contains(&vip.address.into())) {
            vips.push(vip.address.into());
        }
    }
    let (mut moved, mut lost) = (0_u64, 0_u64);
    // Live flows first, in case the new table is smaller.
    for is_live in [true, false] {
        for (seat, entry) in
            old.entries().filter(|&(_, entry)| !is_live || Vacancy::of(entry, now) == Vacancy::NONE)
        {
            let service = maps.backends.get(entry.backend().index()).service();
            let vips = service.and_then(|service| vips.get(service.index()));
            let Some(flow) = vips.and_then(|vips| old.flow(&maps.secret, seat, entry, vips)) else {
                continue;
            };
            let fits = move_flow(maps, old, seat, &flow, now);
            moved += u64::from(is_live && fits);
            lost += u64::from(is_live && !fits);
        }
    }
    tracing::info!(moved, untracked = lost, "resized the flow table");
}

fn move_flow(maps: &Maps, old: &FlowTable, old_seat: Seat, flow: &Flow, now: Time) -> bool {
    let (table, home) = (&maps.flows, maps.flows.home(&maps.secret, flow));
    while table.find(&home).is_none() {
        let entry = old.get(old_seat);
        let is_proven = entry.state() == State::Established && Vacancy::of(entry, now) < Vacancy::HALF_OPEN;
        let needed = if is_proven { Vacancy::HALF_OPEN } else { Vacancy::EMPTY };
        let vacant = table.candidates(&home).filter(|&(_, other)| Vacancy::of(other, now) >= needed);
        let Some((seat, other)) = vacant.min_by_key(|&(_, other)| other != Entry::EMPTY) else {
            return false;
        };
        if table.replace(seat, other, entry) {
            table.set_client(seat, &Client::of(flow));
            // A packet may have changed the old entry just before the copy hid it.
            table.replace(seat, entry, old.get(old_seat));
        }
    }
    true
}

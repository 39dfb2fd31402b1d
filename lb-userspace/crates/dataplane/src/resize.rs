//! Moves a running data path into maps of another size. The flow table's part is in `flow_move`.

use anyhow::Result;
use lb_common::entry::State;
use lb_common::nat::RecordCount;
use lb_common::service::ServiceId;
use lb_common::table::Table;
use lb_model::config::Capacity;
use lb_model::problem::Problem;

use super::mapped::Mapped;
use super::maps::table_count;
use super::nat::NatTable;
use super::{Maps, Pins};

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

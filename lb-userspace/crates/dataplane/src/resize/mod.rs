//! Moves the lookup tables into a map of another size. The flow table's part is in `flow_move`, and NAT's in `nat`.

pub mod nat;

use anyhow::Result;
use lb_common::service::ServiceId;
use lb_common::table::Table;
use lb_model::config::Capacity;

use super::mapped::Mapped;
use super::maps::table_count;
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

//! The lookup tables, and the history of their slots.

use lb_common::counters::DropReason;
use lb_common::second_chance::{History, SlotHistory};
use lb_common::service::Service;
use lb_common::symbol::Symbol;
use lb_common::table::{Owner, Slot, Table};

use crate::bpf::link::{Array, Value, linked};
use crate::bpf::pointer::{Ptr, field};

type Tables = Value<Table, { Symbol::Tables.mark() }>;
type Histories = Array<History, { Symbol::Histories.mark() }>;

/// Who owns this slot. Nothing else reads a lookup table.
#[inline(always)]
pub fn owner(service: Service, slot: Slot) -> Result<Owner, DropReason> {
    let index = service.table().ok_or(DropReason::NoBackend)?;
    let table = Tables::element(index.0.into(), linked::<{ Symbol::TableCount.mark() }>())?;
    field!(table, owners).get(slot.index()).map(Ptr::load).ok_or(DropReason::MapFault)
}

/// The slot's recent owners, in the history that a backend's path names. It is empty if the path names none.
#[inline(always)]
pub fn history(of_path: u16, slot: Slot) -> SlotHistory {
    let Ok(history) = Histories::get(u32::from(of_path).wrapping_sub(1)) else {
        return SlotHistory::default();
    };
    field!(history, slots).get(slot.index()).map_or(SlotHistory::default(), Ptr::load)
}

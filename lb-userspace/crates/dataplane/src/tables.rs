//! Reads and writes one lookup table in the map.

use std::sync::atomic::Ordering;

use lb_common::backend::{BackendId, MAX_BACKENDS};
use lb_common::service::TableIndex;
use lb_common::table::{Owner, SLOTS, Slot, Table as Layout};
use lb_table::Table;
use xxhash_rust::xxh3::xxh3_64;

use super::{Maps, mapped};

/// The slots of one table, and the padding after them.
#[derive(Clone)]
pub(super) struct Owners(Vec<Owner>);

impl Owners {
    fn blank() -> Self {
        Self(bytemuck::zeroed_vec(size_of::<Layout>() / size_of::<Owner>()))
    }

    /// `ids` are those of the table's backends, in its order.
    pub fn new(table: &Table, ids: &[BackendId]) -> Self {
        let mut owners = Self::blank();
        for (owner, &index) in owners.0.iter_mut().zip(table.slots()) {
            *owner = Owner::new(ids[usize::from(index)], false);
        }
        owners
    }

    pub fn read(maps: &Maps, place: TableIndex) -> Option<Self> {
        (usize::from(place.0) < maps.tables.len()).then(|| {
            let mut owners = Self::blank();
            mapped::load(maps.tables.words(place.0.into()), bytemuck::cast_slice_mut(&mut owners.0));
            owners
        })
    }

    pub fn write(&self, maps: &Maps, place: TableIndex) {
        mapped::store(maps.tables.words(place.0.into()), bytemuck::cast_slice(&self.0));
    }

    pub fn slots(&self) -> &[Owner] {
        &self.0[..SLOTS]
    }

    /// Marks exactly the slots for which `is_mixed` holds. Returns whether there is one.
    pub fn mark(&mut self, is_mixed: impl Fn(usize, Owner) -> bool) -> bool {
        let mut any = false;
        for (slot, owner) in self.0[..SLOTS].iter_mut().enumerate() {
            *owner = Owner::new(owner.backend(), is_mixed(slot, *owner));
            any |= owner.is_mixed();
        }
        any
    }

    /// The same for a table that is in use. Marks change no owner, so packets may see some and not yet others.
    pub fn mark_in_place(maps: &Maps, place: TableIndex, is_mixed: impl Fn(usize) -> bool) -> bool {
        let Some(mut owners) = Self::read(maps, place) else { return false };
        let any = owners.mark(|slot, _| is_mixed(slot));
        owners.write(maps, place);
        any
    }

    pub fn mark_one(maps: &Maps, place: TableIndex, slot: Slot) {
        let mut marks = [Owner(0); 4];
        marks[slot.index() % 4] = Owner::new(BackendId::from_low_bits(0), true);
        maps.tables.words(place.0.into())[slot.index() / 4].fetch_or(bytemuck::cast(marks), Ordering::SeqCst);
    }

    /// Of the backends alone, without the marks.
    pub fn checksum(&self) -> u64 {
        let ids: Vec<u16> = self.slots().iter().map(|owner| owner.backend().index() as u16).collect();
        xxh3_64(bytemuck::cast_slice(&ids))
    }

    /// With each backend named by its label.
    pub fn to_table(&self, maps: &Maps) -> Table {
        let (mut names, mut indexes) = (Vec::new(), vec![None; MAX_BACKENDS]);
        let index = |owner: &Owner| {
            *indexes[owner.backend().index()].get_or_insert_with(|| {
                names.push(maps.backend_labels.get(owner.backend().index()).address().to_string());
                names.len() as u16 - 1
            })
        };
        let slots = self.slots().iter().map(index).collect();
        Table::from_owners(names, slots)
    }
}

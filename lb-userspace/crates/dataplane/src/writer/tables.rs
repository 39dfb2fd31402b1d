//! Switches a service's lookup table, and keeps its marks.
//!
//! The fast path sends the packets of an unmarked slot to its owner, without a look at the flow table. So a slot is marked
//! as mixed from before any flow in it can differ from its owner, until a sweep finds that none does. A switch has three
//! steps: mark the slots that will move, drain the CPUs' queues so that the flow table has all their flows, and store the
//! service's word.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use lb_common::backend::BackendId;
use lb_common::service::{Service, ServiceId, TableIndex};
use lb_model::plan::{Recipe, ServicePlan};
use lb_table::Table;
use rustc_hash::FxHashMap;

use super::builds::Built;
use super::{Writer, Written};
use crate::placement::Generation;
use crate::recycle::Epoch;
use crate::sweep::Marked;
use crate::tables::Owners;
use crate::{Maps, SlotSet};

#[derive(Default)]
pub(super) struct TableState {
    place: Option<TableIndex>,
    /// What the table was built from, if by this process.
    recipe: Option<Recipe>,
    pub generation: Generation,
    pub caught_up: Option<Instant>,
    checksum: u64,
    digest: Option<Arc<str>>,
    slots: FxHashMap<BackendId, u32>,
    last_marked: Epoch,
    has_marks: bool,
    /// Whether the flow table may hold entries of this service.
    has_served: bool,
    /// The slots that have had another owner since flow sync last asked.
    pub moved: Option<SlotSet>,
}

impl TableState {
    pub fn adopted(maps: &Maps, place: Option<TableIndex>) -> Self {
        let mut state = Self { place, has_marks: true, has_served: true, ..Self::default() };
        if let Some(owners) = place.and_then(|place| Owners::read(maps, place)) {
            state.checksum = owners.checksum();
            state.digest = Some(owners.to_table(maps).digest().into());
            owners.slots().iter().for_each(|owner| *state.slots.entry(owner.backend()).or_default() += 1);
        }
        state
    }

    pub fn is_built_from(&self, recipe: &Recipe) -> bool {
        self.recipe.as_ref() == Some(recipe)
    }

    pub fn place(&self) -> Option<TableIndex> {
        self.place
    }

    pub fn digest(&self) -> Arc<str> {
        self.digest.clone().unwrap_or_else(|| Table::default().digest().into())
    }

    pub fn slots_of(&self, backend: BackendId) -> u32 {
        self.slots.get(&backend).copied().unwrap_or(0)
    }

    pub fn forget_recipe_if_it_has(&mut self, retired: &[BackendId]) {
        if retired.iter().any(|backend| self.slots.contains_key(backend)) {
            self.recipe = None;
        }
    }

    pub fn marked(&self) -> Option<Marked> {
        let place = self.place.filter(|_| self.has_marks)?;
        Some(Marked { place, vips: <_>::default(), mixed: SlotSet::none() })
    }

    /// Clears the marks that a sweep has found needless, unless any was set since that sweep began.
    pub fn keep_marks(&mut self, maps: &Maps, swept: &Marked, sweep: Epoch) {
        // A new service may have got the id of the one that was swept.
        if self.last_marked < sweep && self.place == Some(swept.place) {
            self.has_marks = Owners::mark_in_place(maps, swept.place, |slot| swept.mixed.contains(slot));
        }
    }

    /// For when flows are about to differ from the table in any slot, though it has not changed.
    pub fn mark_all(&mut self, maps: &Maps, now: Epoch) {
        self.place.inspect(|&place| _ = Owners::mark_in_place(maps, place, |_| true));
        self.note_marks(now);
    }

    /// For when flows have been entered that may differ from the table.
    pub fn note_marks(&mut self, now: Epoch) {
        (self.has_marks, self.has_served, self.last_marked) = (true, true, now);
    }

    /// Without an earlier table to compare with, every slot has moved.
    fn note_moves(&mut self, tables: Option<(&Owners, &Owners)>) {
        let Some((old, new)) = tables else { return self.moved = Some(SlotSet::all()) };
        let moved = self.moved.get_or_insert_with(SlotSet::none);
        for (slot, (old, new)) in old.slots().iter().zip(new.slots()).enumerate() {
            if old.backend() != new.backend() {
                moved.insert(slot);
            }
        }
    }
}

/// A service's next entry in the services map, which names its table. It is stored once the CPUs' queues are drained.
pub(super) struct Switch {
    id: ServiceId,
    next: Service,
    /// The table that it leaves.
    replaced: Option<TableIndex>,
}

impl Writer {
    pub(super) fn write_table(
        &mut self,
        written: &mut Written,
        plan: &ServicePlan,
        is_rekeyed: bool,
    ) -> Result<()> {
        let before = self.maps.services.get(written.id.index());
        let state = &written.table;
        let present = || state.place.and_then(|place| Owners::read(&self.maps, place));
        let has_drifted =
            self.must_repair && present().is_some_and(|owners| owners.checksum() != state.checksum);
        if has_drifted {
            tracing::warn!(service = %plan.name, "repairing a lookup table that had drifted");
        }
        // Flows fall in other slots now, so any slot may hold one that is elsewhere.
        let is_rehashed = state.has_served && (is_rekeyed || before.by_client() != plan.settings.by_client);
        let is_held = plan.holds_table && !is_rehashed && owners_remain(written, plan);
        let old_place = state.place;
        // `max_load` and picking place flows anywhere, and a table that has drifted may have lost its marks.
        let places_anywhere = Service::new(plan.settings, None).places_anywhere();
        if has_drifted || state.has_served && before.places_anywhere() != places_anywhere {
            written.table.mark_all(&self.maps, self.epoch);
        }
        let is_due = |written: &Written| !written.table.is_built_from(&plan.recipe);
        let late = self.builds.finished(plan.key)?;
        if is_held || !(has_drifted || is_rehashed || is_due(written)) {
            written.table.generation = self.generation;
        } else if has_drifted || is_rehashed || plan.recipe.is_quick() {
            let built = self.builds.now(&plan.recipe, self.generation)?;
            self.install(written, built, is_rehashed)?;
        } else {
            // Install a finished table even if the pool has changed again since it was ordered. Otherwise a pool that
            // changes faster than its table is built would never get one.
            let is_usable = |it: &Built| {
                it.generation > written.table.generation
                    && it.table.backends().iter().all(|name| written.id_of(name).is_some())
            };
            if let Some(built) = late.filter(is_usable) {
                self.install(written, built, false)?;
                written.table.caught_up = Some(Instant::now());
            }
            if is_due(written) {
                self.builds.order(plan.key, &plan.recipe, self.generation);
            } else {
                written.table.generation = self.generation;
            }
        }
        self.write_roles(written, plan, before);
        let next = Service::new(plan.settings, written.table.place);
        if next != before || old_place != written.table.place {
            self.prepare_switch(written.id, old_place, next);
        }
        Ok(())
    }

    /// Marks the slots that will move, in the table that is still in use.
    fn prepare_switch(&mut self, id: ServiceId, old_place: Option<TableIndex>, next: Service) {
        self.maps.timeout_raises.lock().note(id, self.maps.services.get(id.index()), next);
        let Some(old) = old_place else { return self.maps.services.set(id.index(), &next) };
        let replaced = if next.table() == old_place { None } else { Some(old) };
        if replaced.is_some() {
            let new = next.table().and_then(|place| Owners::read(&self.maps, place));
            Owners::mark_in_place(&self.maps, old, |slot| {
                new.as_ref().is_none_or(|new| new.slots()[slot].is_mixed())
            });
        }
        self.switches.push(Switch { id, next, replaced });
    }

    /// Makes the prepared switches, which share one wait.
    pub(super) fn commit_switches(&mut self) -> Result<()> {
        if !self.switches.is_empty() {
            self.drain_queues()?;
        }
        for Switch { id, next, replaced } in self.switches.drain(..) {
            self.maps.services.set(id.index(), &next);
            replaced.inspect(|&place| self.places.retire(place, self.epoch));
        }
        Ok(())
    }

    pub(super) fn drain_queues(&self) -> Result<()> {
        self.maps.drain_queues(self.clock.now()?).context("cannot wait for a grace period")
    }

    fn install(&mut self, written: &mut Written, built: Built, is_rehashed: bool) -> Result<()> {
        let table = &built.table;
        let ids: Option<Vec<_>> = table.backends().iter().map(|name| written.id_of(name)).collect();
        let ids = ids.context("a table names an unknown backend")?;
        let state = &mut written.table;
        if ids.is_empty() {
            state.place = None;
            if self.is_synced {
                state.note_moves(None);
            }
        } else {
            let mut owners = Owners::new(table, &ids);
            written.history.inspect(|&index| self.maps.history(index).pass_to(&owners));
            let present =
                state.place.and_then(|place| Owners::read(&self.maps, place)).filter(|_| !is_rehashed);
            state.checksum = owners.checksum();
            if present.as_ref().is_none_or(|present| present.checksum() != state.checksum) {
                if self.is_synced {
                    state.note_moves(present.as_ref().map(|present| (present, &owners)));
                }
                state.has_marks = match &present {
                    Some(present) => owners.mark(|slot, owner| present.slots()[slot] != owner),
                    None => state.has_served && owners.mark(|_, _| true),
                };
                if self.places.is_exhausted() {
                    self.wait_for_packets()?;
                }
                let place = self.places.take().context("no place for a lookup table is free")?;
                owners.write(&self.maps, place);
                (state.place, state.has_served) = (Some(place), true);
            }
        }
        state.last_marked = self.epoch;

        state.digest = Some(built.digest);
        state.slots = ids.into_iter().zip(built.slot_counts).collect();
        (state.recipe, state.generation) = (Some(built.recipe), built.generation);
        Ok(())
    }
}

/// A table cannot be held if it names a backend that is about to be retired.
fn owners_remain(written: &Written, plan: &ServicePlan) -> bool {
    let planned = plan.backends.iter().filter_map(|backend| written.backends.get(&backend.address));
    planned.filter(|id| written.table.slots.contains_key(id)).count() == written.table.slots.len()
}

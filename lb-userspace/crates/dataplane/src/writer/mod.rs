//! Makes the maps match a plan, such that no packet sees a half-made change.
//!
//! Backends are written first, then the table into a spare place, then the service's word, then the policies
//! of the services that pick, then the VIP map, which switches the lists too.
//! What goes is retired in the reverse order, and reused only after a grace period (a backend's id, after a sweep too).
//!
//! It uses the maps and the sweep, and no program or link.

mod audit;
mod backends;
mod builds;
mod epochs;
mod head_start;
mod history;
mod kill;
mod moves;
mod policies;
mod retire;
mod rules;
mod tables;
mod vips;

use std::sync::Arc;

use anyhow::{Context, Result};
use lb_common::backend::{BackendId, Intake};
use lb_common::flow::HashKey;
use lb_common::service::{ServiceId, TableIndex};
use lb_model::config::BackendAddress;
use lb_model::histogram::Histogram;
use lb_model::plan::{BackendPlan, Plan, PoolKey, ServicePlan};
use rustc_hash::{FxHashMap, FxHashSet};

use self::audit::Audit;
use self::builds::Builds;
pub use self::head_start::HeadStart;
pub use self::kill::Killed;
use self::policies::WrittenPolicies;
use self::rules::WrittenRules;
use self::tables::{Switch, TableState};
use super::labels::ServiceLabel;
use super::recycle::{Epoch, Recycler};
use super::vip_map::Contents;
use super::{Clock, Maps, SlotSet};
use crate::placement::{Generation, Placed, PlacedBackend, Placement};

/// Services whose tables are built together.
const BATCH: usize = 64;

struct Written {
    id: ServiceId,
    backends: FxHashMap<BackendAddress, BackendId>,
    table: TableState,
    /// Its place among the histories.
    history: Option<u16>,
    /// The stand-in backend that resets its killed flows, if it has had any.
    killed_flows: Option<BackendId>,
    /// The plan that the maps match in full, with no table still to come. The same plan again needs no write.
    done: Option<(Arc<ServicePlan>, Placed)>,
}

impl Written {
    /// `name` is as a table has it.
    fn id_of(&self, name: &str) -> Option<BackendId> {
        self.backends.get(&name.parse().ok()?).copied()
    }
}

pub struct Writer {
    maps: Arc<Maps>,
    clock: Arc<Clock>,
    services: FxHashMap<PoolKey, Written>,
    contents: Option<Contents>,
    slot_key: HashKey,
    epoch: Epoch,
    /// No packet still uses what was replaced before this.
    settled: Epoch,
    service_ids: Recycler<ServiceId>,
    backend_ids: Recycler<BackendId>,
    places: Recycler<TableIndex>,
    /// Empty between calls, unless one has failed.
    switches: Vec<Switch>,
    path_switches: FxHashMap<BackendId, Epoch>,
    vip_map_switch: Option<Epoch>,
    must_repair: bool,
    /// Whether flow sync wants to know which slots move.
    is_synced: bool,
    generation: Generation,
    builds: Builds,
    policies: WrittenPolicies,
    rules: Option<WrittenRules>,
    audit: Audit,
}

impl Writer {
    /// Takes its ids from whatever the maps hold. After `on_built`, applying a plan brings a slow table in.
    pub fn new(maps: Arc<Maps>, clock: Arc<Clock>, on_built: impl Fn() + Send + 'static) -> Result<Self> {
        let mut writer = Self {
            services: FxHashMap::default(),
            contents: None,
            slot_key: maps.vip_map().slot_key,
            epoch: Epoch::default(),
            settled: Epoch::default(),
            service_ids: Recycler::new(ServiceId::all()),
            backend_ids: Recycler::new(BackendId::all()),
            places: Recycler::new((0..maps.tables.len() as u16).map(TableIndex)),
            switches: Vec::new(),
            path_switches: FxHashMap::default(),
            vip_map_switch: None,
            must_repair: false,
            is_synced: false,
            generation: Generation::default(),
            builds: Builds::start(on_built)?,
            policies: WrittenPolicies::default(),
            rules: None,
            audit: Audit::default(),
            maps,
            clock,
        };
        for service in writer.maps.adopted() {
            writer.service_ids.claim(service.id);
            let backends: FxHashMap<_, _> = service.backends.iter().map(|it| (it.address, it.id)).collect();
            for &id in backends.values() {
                writer.backend_ids.claim(id);
            }
            let place =
                writer.maps.services.get(service.id.index()).table().filter(|&it| writer.places.claim(it));
            let table = TableState::adopted(&writer.maps, place);
            let history = writer.maps.history_of(service.id).map(|place| place.index);
            writer.services.insert(
                PoolKey::adopted(service.id),
                Written { id: service.id, backends, table, history, killed_flows: None, done: None },
            );
        }
        for id in BackendId::all().filter(|&id| writer.maps.holds_killed_flows(id)) {
            let service = writer.maps.backends.get(id.index()).service();
            if let Some(written) =
                writer.services.values_mut().find(|it| Some(it.id) == service && it.killed_flows.is_none())
            {
                written.killed_flows = Some(id);
                writer.backend_ids.claim(id);
            }
        }
        // The last process may have died between retiring an id and sweeping it.
        writer.clear_unused();
        writer.tidy_histories();
        writer.resume_moves()?;
        writer.sweep_now()?;
        Ok(writer)
    }

    /// Has the next `apply` check the tables and the VIP map against the maps, not against its own memory.
    pub fn distrust_maps(&mut self) {
        self.must_repair = true;
    }

    pub fn generation(&self) -> Generation {
        self.generation
    }

    pub fn build_times(&self) -> Histogram {
        self.builds.times.clone()
    }

    /// The one way to the maps. It skips the services whose plan is the very same as in the last call.
    pub fn apply(&mut self, plan: &Plan) -> Result<Placement> {
        if self.must_repair || plan.slot_key != self.slot_key {
            self.forget_plans();
        }
        self.exclusively(|writer| writer.write(plan).inspect_err(|_| writer.forget_plans()))
    }

    /// Keeps flow sync from entering flows during `work`, and first takes in the marks that it has set.
    fn exclusively<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let maps = Arc::clone(&self.maps);
        let marked = maps.marked_by_sync.lock();
        let services = marked.take();
        for written in self.services.values_mut().filter(|it| services.contains(&it.id)) {
            written.table.note_marks(self.epoch);
        }
        work(self)
    }

    pub fn set_synced(&mut self, is_synced: bool) {
        self.is_synced = is_synced;
    }

    /// The slots that have had another owner since the last call. They are noted only after `set_synced`.
    pub fn take_moved_slots(&mut self) -> impl Iterator<Item = (ServiceId, SlotSet)> {
        self.services.values_mut().filter_map(|written| Some((written.id, written.table.moved.take()?)))
    }

    fn forget_plans(&mut self) {
        self.services.values_mut().for_each(|written| written.done = None);
        self.policies.forget_plans();
        self.rules = None;
    }

    /// Where the service lies, if the maps match this plan already.
    fn done(&self, plan: &Arc<ServicePlan>) -> Option<&Placed> {
        let (done, placed) = self.services.get(&plan.key)?.done.as_ref()?;
        if Arc::ptr_eq(done, plan) { Some(placed) } else { None }
    }

    fn write(&mut self, plan: &Plan) -> Result<Placement> {
        self.generation = self.generation.next();
        self.builds.collect(|key| self.services.contains_key(key));
        if self.must_repair {
            self.maps.restore_secret();
            self.clear_unused();
            self.contents = None;
        }
        let (mut placement, mut changed) = (Placement::default(), Vec::new());
        placement.0.reserve(plan.services.len());
        for service in &plan.services {
            match self.done(service) {
                Some(placed) => {
                    _ = placement
                        .0
                        .insert(service.key, Placed { generation: self.generation, ..placed.clone() });
                }
                None => changed.push(service),
            }
        }
        for (key, written) in &mut self.services {
            if placement.of(*key).is_some() {
                written.table.generation = self.generation;
            }
        }
        if self.is_crowded(&changed) {
            self.retire_absent(plan, &changed);
            // Real backends need the ids more.
            let stand_ins: Vec<_> =
                self.services.values_mut().filter_map(|it| it.killed_flows.take()).collect();
            self.retire(&stand_ins);
        }
        // A service that gains a second chance may need the place of one that loses it.
        if plan.services.iter().any(|it| it.past.is_some()) {
            let kept: FxHashSet<_> =
                plan.services.iter().filter(|it| it.past.is_some()).map(|it| it.key).collect();
            let ended = self.services.iter_mut().filter(|(key, _)| !kept.contains(key));
            ended
                .filter_map(|(_, it)| it.history.take())
                .for_each(|index| self.maps.history(index).give_to(None));
        }
        self.commit_switches()?;
        let prepared = self.prepare_services(&changed, plan.slot_key != self.slot_key, &mut placement);
        self.commit_switches().and(prepared)?;
        self.write_policies(plan)?;
        self.write_vip_map(plan, &placement)?;
        if let Some((table, nat)) = self.maps.nat().zip(plan.nat.as_ref()) {
            table.set_sources(&nat.families);
        }
        self.audit.nat_sources = plan.nat.as_ref().map(|nat| nat.families.clone());
        self.retire_absent(plan, &changed);
        self.must_repair = false;
        Ok(placement)
    }

    pub fn use_head_start(&mut self, head_start: HeadStart) {
        self.builds.head_start = head_start;
    }

    fn prepare_services(
        &mut self,
        services: &[&Arc<ServicePlan>],
        is_rekeyed: bool,
        placement: &mut Placement,
    ) -> Result<()> {
        for batch in services.chunks(BATCH) {
            let is_built = |it: &ServicePlan| {
                self.services.get(&it.key).is_some_and(|old| old.table.is_built_from(&it.recipe))
            };
            let due = batch.iter().filter(|it| !it.holds_table && !is_built(it) && it.recipe.is_quick());
            self.builds.prepare(&due.map(|it| &it.recipe).collect::<Vec<_>>(), self.generation);
            for service in batch {
                placement.0.insert(service.key, self.write_service(service, is_rekeyed)?);
            }
        }
        Ok(())
    }

    /// Whether the old services and the new cannot all be in the maps at once.
    fn is_crowded(&self, changed: &[&Arc<ServicePlan>]) -> bool {
        let (mut new_services, mut new_backends) = (0, 0);
        for service in changed {
            let written = self.services.get(&service.key);
            let is_new = |address| written.is_none_or(|it| !it.backends.contains_key(address));
            new_services += usize::from(written.is_none());
            new_backends += service.backends.iter().filter(|it| is_new(&it.address)).count();
        }
        self.services.len() + new_services >= self.maps.tables.len()
            || new_backends > self.backend_ids.available()
    }

    fn write_service(&mut self, plan: &Arc<ServicePlan>, is_rekeyed: bool) -> Result<Placed> {
        let mut written = if let Some(written) = self.services.remove(&plan.key) {
            written
        } else {
            if self.service_ids.is_exhausted() {
                self.wait_for_packets()?;
            }
            let id = self.service_ids.take().context("no service id is free")?;
            self.maps.service_drops.clear(id);
            Written {
                id,
                backends: FxHashMap::default(),
                table: TableState::default(),
                history: None,
                killed_flows: None,
                done: None,
            }
        };
        self.maps.service_labels.set(written.id.index(), &ServiceLabel::new(&plan.name));
        let mut write = || -> Result<Placed> {
            self.write_backends(&mut written, plan)?;
            self.catch_up(&written, plan)?;
            self.write_table(&mut written, plan, is_rekeyed)?;
            let place = |backend: &BackendPlan| {
                let (id, may_be_picked) =
                    (*written.backends.get(&backend.address)?, backend.intake != Intake::Nothing);
                Some((
                    backend.address,
                    PlacedBackend { id, slots: written.table.slots_of(id), may_be_picked },
                ))
            };
            let backends = Arc::new(plan.backends.iter().filter_map(place).collect());
            let TableState { generation, caught_up, .. } = written.table;
            Ok(Placed { id: written.id, digest: written.table.digest(), generation, caught_up, backends })
        };
        let placed = write();
        written.done = match &placed {
            Ok(placed) if placed.generation == self.generation => Some((Arc::clone(plan), placed.clone())),
            _ => None,
        };
        self.services.insert(plan.key, written);
        placed
    }
}

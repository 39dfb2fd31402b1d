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
mod head_start;
mod history;
mod kill;
mod moves;
mod policies;
mod rules;
mod tables;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use lb_common::backend::{BackendId, Intake};
use lb_common::flow::HashKey;
use lb_common::service::{Service, ServiceId, TableIndex};
use lb_common::vip_map::MAX_PEERS;
use lb_model::config::BackendAddress;
use lb_model::histogram::Histogram;
use lb_model::hop::Mac;
use lb_model::plan::{BackendPlan, Plan, PoolKey, ServicePlan};
use rustc_hash::{FxHashMap, FxHashSet};

use self::audit::Audit;
use self::builds::Builds;
pub use self::head_start::HeadStart;
pub use self::kill::Killed;
use self::moves::Moves;
use self::policies::WrittenPolicies;
use self::rules::WrittenRules;
use self::tables::{Switch, TableState};
use super::labels::ServiceLabel;
use super::recycle::{Epoch, Recycler};
use super::vip_map::{self, Contents};
use super::{Clock, Maps, SlotSet, Sweep, Swept, mapped};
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

    fn write_vip_map(&mut self, plan: &Plan, placement: &Placement) -> Result<()> {
        let mut vips = Vec::new();
        for service in &plan.services {
            let id = placement.of(service.key).context("a service was not written")?.id;
            vips.extend(service.vips.iter().map(|&vip| (vip, id)));
        }
        let guarded = plan.guard.iter().flat_map(|guard| &guard.services);
        let contents = Contents {
            guarded: guarded.filter_map(|&(key, _)| Some(placement.of(key)?.id)).collect(),
            denies_any: plan.guard.as_ref().is_some_and(|guard| guard.denies_any()),
            guard_side: self.write_rules(plan)?,
            unmatched: plan.unmatched,
            own_vips: plan.own_vips.clone(),
            vips,
            local_vips: plan.local_vips.clone(),
            nat_sources: plan.nat.as_ref().map(|nat| nat.addresses.clone()).unwrap_or_default(),
            shared_sources: plan.nat.as_ref().map(|nat| nat.claim.sources.clone()).unwrap_or_default(),
            port_owners: plan.nat.as_ref().map(|nat| nat.port_owners.clone()).unwrap_or_default(),
            has_nat: plan.nat.is_some(),
            peer_macs: self.peer_macs(plan),
            ingresses: plan.ingresses.clone(),
            slot_key: plan.slot_key,
        };
        if self.contents.as_ref() == Some(&contents) {
            return Ok(());
        }
        let vip_map = vip_map::encode(&contents, &self.maps.secret)?;
        let word = self.maps.side().load(Ordering::Relaxed);
        let side = word & 1;
        if word | 1 != vip_map.multiplier
            || !mapped::equals(self.maps.vip_map_words(side), bytemuck::bytes_of(&*vip_map))
        {
            self.wait_for_readers(self.vip_map_switch)?;
            mapped::store(self.maps.vip_map_words(side ^ 1), bytemuck::bytes_of(&*vip_map));
            let (before, after) = (vip_map::vips(&self.maps.vip_map()), vip_map::vips(&vip_map));
            let (before, after) = (moves::split_like(&before, &after), moves::split_like(&after, &before));
            self.mark_changed_vips(&before, &after)?;
            let moves = Moves::between(&before, &after);
            moves.iter().for_each(|moves| self.set_lent(moves, true));
            self.maps.side().store(vip_map.multiplier ^ side, Ordering::Release);
            self.vip_map_switch = Some(self.epoch);
            if let Some(moves) = moves {
                self.finish_moves(&moves, &vip_map)?;
            }
        }
        (self.slot_key, self.contents) = (plan.slot_key, Some(contents));
        Ok(())
    }

    /// A peer that does not answer may be back before we know, and most likely with the MAC address that it had.
    fn peer_macs(&self, plan: &Plan) -> Vec<u64> {
        let word = |&Mac([a, b, c, d, e, f]): &Mac| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        let mut macs: Vec<_> = plan.peers.iter().flatten().map(word).collect();
        if plan.peers.contains(&None) {
            let earlier: Vec<_> = self.maps.peer_macs().into_iter().filter(|it| !macs.contains(it)).collect();
            macs.extend(earlier);
        }
        macs.truncate(MAX_PEERS);
        macs
    }

    fn take_absent_backends(&mut self, services: &[&Arc<ServicePlan>]) -> Vec<BackendId> {
        let mut absent = Vec::new();
        for service in services {
            let Some(written) = self.services.get_mut(&service.key) else { continue };
            let is_planned = |service: &ServicePlan| {
                service.backends.iter().all(|it| written.backends.contains_key(&it.address))
            };
            if written.backends.len() != service.backends.len() || !is_planned(service) {
                let planned: FxHashSet<_> = service.backends.iter().map(|backend| backend.address).collect();
                // While a slow table is being built, the old one serves, so the backends that it names must stay.
                let is_awaited = |id: BackendId| !service.recipe.is_quick() && written.table.slots_of(id) > 0;
                let gone =
                    written.backends.extract_if(|address, id| !planned.contains(address) && !is_awaited(*id));
                absent.extend(gone.map(|(_, id)| id));
                written.table.forget_recipe_if_it_has(&absent);
            }
        }
        absent
    }

    fn retire_absent(&mut self, plan: &Plan, changed: &[&Arc<ServicePlan>]) {
        let mut absent = self.take_absent_backends(changed);
        let planned: FxHashSet<_> = plan.services.iter().map(|service| service.key).collect();
        for (_, written) in self.services.extract_if(|key, _| !planned.contains(key)) {
            written.history.inspect(|&index| self.maps.history(index).give_to(None));
            // Without its label, a restart takes the rest of the service for leftovers.
            self.maps.service_labels.set(written.id.index(), &ServiceLabel::zeroed());
            self.maps.services.set(written.id.index(), &Service::default());
            self.service_ids.retire(written.id, self.epoch);
            if let Some(place) = written.table.place() {
                self.places.retire(place, self.epoch);
            }
            absent.extend(written.backends.into_values().chain(written.killed_flows));
        }
        self.retire(&absent);
    }

    fn retire(&mut self, absent: &[BackendId]) {
        for &id in absent {
            self.maps.backends.set(id.index(), &self.maps.backends.get(id.index()).retired());
            self.backend_ids.retire(id, self.epoch);
        }
        if !absent.is_empty() {
            self.tidy_histories();
        }
    }

    fn clear_unused(&self) {
        for id in self.backend_ids.unused() {
            self.maps.backends.set(id.index(), &self.maps.backends.get(id.index()).retired());
        }
        for id in self.service_ids.unused() {
            self.maps.service_labels.set(id.index(), &ServiceLabel::zeroed());
            self.maps.services.set(id.index(), &Service::default());
        }
    }

    fn next_epoch(&mut self) -> Epoch {
        self.epoch.0 += 1;
        self.epoch
    }

    /// Returns once no packet still acts on anything written before.
    pub fn wait_for_packets(&mut self) -> Result<()> {
        self.commit_switches()?;
        let epoch = self.next_epoch();
        self.maps.grace.wait().context("cannot wait for a grace period")?;
        self.settle(epoch);
        Ok(())
    }

    /// Waits a grace period unless one has passed since `switch`, so that no packet still reads the copy that it replaced.
    fn wait_for_readers(&mut self, switch: Option<Epoch>) -> Result<()> {
        if switch.is_some_and(|switch| switch >= self.settled) { self.wait_for_packets() } else { Ok(()) }
    }

    fn settle(&mut self, epoch: Epoch) {
        self.settled = self.settled.max(epoch);
        self.service_ids.release(epoch);
        self.places.release(epoch);
        self.path_switches.retain(|_, switch| *switch >= epoch);
    }

    pub fn start_sweep(&mut self) -> Sweep {
        self.exclusively(Self::plan_sweep)
    }

    fn plan_sweep(&mut self) -> Sweep {
        let epoch = self.next_epoch();
        let vips = self.contents.as_ref().map_or(&[][..], |contents| &contents.vips);
        // Until a switch is made, the old table goes on placing flows.
        let may_clear_marks = self.contents.is_some() && self.switches.is_empty();
        let mut marked: FxHashMap<_, _> = (self.services.values())
            .filter(|_| may_clear_marks)
            .filter_map(|written| Some((written.id, written.table.marked()?)))
            .collect();
        for (service, addresses) in
            vip_map::addresses(vips.iter().copied().filter(|it| marked.contains_key(&it.1)))
        {
            marked.entry(service).and_modify(|marked| marked.vips = addresses);
        }
        Sweep {
            maps: Arc::clone(&self.maps),
            clock: Arc::clone(&self.clock),
            epoch,
            slot_key: self.slot_key,
            marked,
        }
    }

    pub fn finish_sweep(&mut self, swept: &Swept) {
        self.settle(swept.epoch);
        self.backend_ids.release(swept.epoch);
        self.exclusively(|writer| {
            for written in writer.services.values_mut() {
                if let Some(marked) = swept.marked.get(&written.id) {
                    written.table.keep_marks(&writer.maps, marked, swept.epoch);
                }
            }
        });
    }

    pub fn sweep_now(&mut self) -> Result<()> {
        self.commit_switches()?;
        let swept = self.start_sweep().run()?;
        self.finish_sweep(&swept);
        Ok(())
    }
}

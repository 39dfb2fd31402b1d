//! Holds the state, and takes it through observe, plan, write and announce.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use lb_dataplane::{DataPath, Generation, Placement};
use lb_host::net::address::HostAddress;
use lb_host::net::{self, Topology};
use lb_host::programs::{self, Programs};
use lb_model::config::{Announce, Config, Prefix, PrefixSet, Unmatched};
use lb_model::edit::{FlowCount, Flows};
use lb_model::hop::{Mac, VipAddresses};
use lb_model::plan::{MemberId, NatPlan, Planner, Pools};
use lb_model::readiness::{NodeFacts, Readiness};
use lb_model::state::State;

use super::addresses::Addresses;
use super::assessor::{Assessor, Tables};
use super::handshakes::{FailingHandshakes, HandshakeWatch};
use super::kernel::Kernel;
use super::notifications::Notifications;
use super::observer::Observer;
use super::peering::Peering;
use super::repairs::{Due, Repairs};
use super::routes::Routes;
use super::startup::Startup;
use super::sweeper::{Followed, Sweeper};
use super::{admission, interfaces};
use crate::inbox::{Events, FinishedSweep, Inbox};
use crate::sync;

pub struct Reconciler {
    state: State,
    is_drained: bool,
    is_stopping: bool,
    kernel: Kernel,
    observer: Observer,
    planner: Planner,
    /// None before the first write, and after one that failed.
    placement: Option<Arc<Placement>>,
    /// Of the last write that succeeded.
    last_placement: Arc<Placement>,
    nat_plan: Option<NatPlan>,
    peering: Peering,
    routes: Routes,
    sweeper: Sweeper,
    startup: Startup,
    assessor: Assessor,
    addresses: Addresses,
    repairs: Repairs,
    handshakes: HandshakeWatch,
    notifications: Option<Notifications>,
    is_network_stale: bool,
    /// Looking up every route is costly, so a busy routing table is not followed change by change.
    next_lookup: Instant,
}

impl Reconciler {
    /// `served` are the interfaces that the last daemon served. `observer` must follow the pools already.
    pub fn new(
        state: State,
        kernel: Kernel,
        observer: Observer,
        peering: Peering,
        routes: Routes,
        served: Vec<u32>,
        is_fresh: bool,
    ) -> Self {
        let config = state.config();
        kernel.pins.remember();
        let attracted =
            if config.announce == Announce::Route { routes.vips() } else { config.vip_prefixes().collect() };
        Self {
            notifications: observer.programs.as_ref().map(|it| Notifications::since(&state.pools, it)),
            state,
            is_drained: false,
            is_stopping: false,
            kernel,
            observer,
            planner: Planner::default(),
            placement: None,
            last_placement: Arc::default(),
            nat_plan: None,
            peering,
            routes,
            sweeper: Sweeper::new(),
            startup: Startup::new(is_fresh),
            assessor: Assessor::new(attracted),
            addresses: Addresses::new(served),
            repairs: Repairs::new(),
            handshakes: HandshakeWatch::new(),
            is_network_stale: false,
            next_lookup: Instant::now(),
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// The maps follow at the next [`Self::reconcile`].
    pub fn pools_mut(&mut self) -> &mut Pools {
        &mut self.state.pools
    }

    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    pub fn kernel_mut(&mut self) -> &mut Kernel {
        &mut self.kernel
    }

    pub fn topology(&self) -> &Topology {
        &self.observer.topology
    }

    pub fn observer(&self) -> &Observer {
        &self.observer
    }

    pub fn programs(&self) -> Option<&Arc<Programs>> {
        self.observer.programs.as_ref()
    }

    pub fn peers(&self) -> Vec<(IpAddr, Option<Mac>)> {
        self.observer.peers()
    }

    pub fn sync(&self) -> Option<&Arc<sync::Node>> {
        self.peering.node()
    }

    pub fn startup(&self) -> &Startup {
        &self.startup
    }

    pub fn readiness(&self) -> &Arc<Readiness> {
        self.assessor.readiness()
    }

    pub fn repairs(&self) -> &Repairs {
        &self.repairs
    }

    pub fn failing_handshakes(&self) -> &FailingHandshakes {
        self.handshakes.failing()
    }

    pub fn placement(&self) -> Option<&Arc<Placement>> {
        self.placement.as_ref()
    }

    pub fn generation(&self) -> Generation {
        self.kernel.writer.generation()
    }

    pub fn routed_vips(&self) -> BTreeSet<Prefix> {
        self.routes.vips()
    }

    pub fn is_drained(&self) -> bool {
        self.is_drained
    }

    pub fn set_drained(&mut self, is_drained: bool) {
        self.is_drained = is_drained;
    }

    /// Readiness follows at the next [`Self::react`].
    pub fn set_stopping(&mut self) {
        self.is_stopping = true;
        self.retry_soon();
    }

    pub fn shares_nat_ports(&self) -> bool {
        self.observer.shares_nat_ports()
    }

    /// Whether it has work to do soon, even with no event.
    pub fn is_busy(&self) -> bool {
        !self.startup.is_ready()
            || self.peering.is_rejoining()
            || self.is_network_stale
            || self.state.pools.is_ramping()
    }

    /// Has the next [`Self::react`] look at everything again.
    pub fn retry_soon(&mut self) {
        self.is_network_stale = true;
    }

    /// Has the next write compare the maps and programs with the plan, and repair what someone else has changed.
    pub fn repair(&mut self) -> Result<()> {
        self.kernel.writer.distrust_maps();
        self.observer.forget_host_ports();
        self.assessor.forget_old_links();
        self.kernel.data_path.program.repair()
    }

    /// `has_job`: a command is next, and must see the present routes.
    pub fn react(&mut self, events: Events, has_failed: bool, has_job: bool) -> Result<()> {
        let mut is_stale = events.health_changed
            || events.table_built
            || events.peer_changed
            || self.peering.has_failed()
            || self.peering.is_rejoining()
            || has_failed
            || self.placement.is_none()
            || !self.startup.is_ready()
            || self.state.pools.is_ramping();
        if !(events.neighbour_updates.is_empty() && events.too_big.is_empty()) {
            self.observer.record(&events.neighbour_updates, &events.too_big);
            is_stale = true;
        }
        if events.peer_changed && self.peering.add_lacked_backends(&mut self.state.pools) {
            self.observer.follow(&self.state.pools, &self.state.desired.config, false)?;
        }
        self.is_network_stale |= events.network_changed || has_failed || self.observer.is_outdated();
        if let Some(finished) = events.swept {
            self.sweeper.ended();
            is_stale |= self.finish_sweep(&finished?)?;
        }
        let (pools, data_path) = (&self.state.pools, &self.kernel.data_path);
        is_stale |= self.assessor.watch_nat(pools, &self.last_placement, data_path, self.nat_plan.as_ref());
        let inspected = self.repairs.inspect_if_due(&mut self.kernel);
        let (now, mut attached) = (Instant::now(), Ok(()));
        match inspected {
            Ok(Due::Nothing) => {}
            Ok(Due::Attach) => (self.is_network_stale, self.next_lookup) = (true, now),
            Ok(Due::Reconcile) | Err(_) => is_stale = true,
        }
        if self.is_network_stale && (now >= self.next_lookup || has_job) {
            self.is_network_stale = false;
            self.routes.mark_stale();
            attached = self.attach();
            self.observer.follow(&self.state.pools, &self.state.desired.config, true)?;
            self.next_lookup = Instant::now() + now.elapsed() * 10;
            is_stale = true;
        }
        if is_stale {
            self.observer.mark_stale();
            let reconciled = self.reconcile(true);
            if self.placement.is_none() {
                // The maps still forward as they did, and a link or a backend may have gone since.
                self.announce().ok();
            }
            reconciled?;
        }
        attached.and(inspected).and(self.addresses.send_announcements())
    }

    pub fn sweep_if_due<Job: Send + 'static>(&mut self, inbox: &Inbox<Job>) {
        self.handshakes.sample_if_due(&self.state.pools, &self.last_placement, &self.kernel.data_path);
        self.sweeper.start_if_due(&mut self.kernel.writer, &self.kernel.data_path, inbox);
    }

    /// Refuses a config whose interfaces, addresses or programs this host cannot serve.
    pub fn admit_host(&mut self, next: &Config) -> Result<()> {
        programs::admit(self.observer.programs.as_deref(), self.state.config(), next)?;
        let links = (&self.kernel.links, self.kernel.xdp_mode);
        admission::admit_host(&mut self.observer.netlink, links, self.state.config(), next)
    }

    /// Also refuses new backends that this host cannot forward to.
    pub fn admit(&mut self, next: &State) -> Result<()> {
        self.admit_host(next.config())?;
        admission::admit_backends(&mut self.observer, &self.state.pools, &next.pools)
    }

    /// Warns of the host's own ports that a config's VIPs hide.
    pub fn hidden_ports(&self, config: &Config) -> Vec<String> {
        let own = net::own_vips(config, &self.observer.topology);
        net::hidden_ports(config, &own).unwrap_or_default().iter().map(ToString::to_string).collect()
    }

    /// The same, of what the present config does not hide already.
    pub fn newly_hidden_ports(&self, next: &State) -> Vec<String> {
        let vips =
            |it: &State| it.config().services.iter().flat_map(|it| &it.vips).copied().collect::<Vec<_>>();
        if vips(next) == vips(&self.state) {
            return Vec::new();
        }
        let (before, mut warnings) =
            (self.hidden_ports(self.state.config()), self.hidden_ports(next.config()));
        warnings.retain(|it| !before.contains(it));
        warnings
    }

    /// On failure the maps may hold part of the new state.
    pub fn switch_to(&mut self, next: State) -> Result<()> {
        let (before, config) = (self.state.config(), next.config());
        let is_rerouted = before.interfaces != config.interfaces
            || before.peers != config.peers
            || VipAddresses::of(&before.services) != VipAddresses::of(&config.services);
        // An address that could not be held before must not block every other change.
        let must_hold = !config.held_addresses().is_subset(&before.held_addresses());
        let has_other_backends = !next.pools.has_backends_of(&self.state.pools);
        self.state = next;
        if is_rerouted {
            self.attach()?;
        }
        if is_rerouted || has_other_backends {
            self.observer.follow(&self.state.pools, &self.state.desired.config, is_rerouted)?;
        }
        self.reconcile(must_hold)
    }

    /// Makes the maps, the host's addresses and its routes match the state. Without `must_hold`, an address or a route
    /// that cannot be added is left for the next try.
    pub fn reconcile(&mut self, must_hold: bool) -> Result<()> {
        self.observer.observe(&mut self.state.pools, !self.startup.is_ready());
        self.state.pools.bypass_cut_off();
        let has_results = self.startup.hold_tables(&mut self.state.pools);
        let placement = self.write()?;
        if let Some(notifications) = &mut self.notifications {
            notifications.follow(&self.state.pools);
        }
        let mut announced = Ok(());
        if self.startup.settle(has_results, self.generation(), &placement) && self.peering.may_start() {
            announced = self.hold_addresses();
            self.startup.note_announcement(announced.is_ok());
        }
        let announced = announced.and(self.announce());
        self.is_network_stale |= announced.is_err() && !must_hold;
        if must_hold { announced } else { Ok(()) }
    }

    /// One pass over the flow table. None after a failed write, when the backends' ids are unknown.
    pub fn count_flows(&self) -> Result<Option<Flows>> {
        let Some(placement) = &self.placement else { return Ok(None) };
        let DataPath { maps, clock, .. } = &self.kernel.data_path;
        let (counts, mut flows) = (maps.count_flows(clock.now()?), Flows::default());
        for (pool, placed) in placement.join(&self.state.pools) {
            let all =
                placed.join(pool).map(|(member, it)| ((pool.key, member.backend.address), counts.of(it.id)));
            flows.extend(all.filter(|(_, count)| *count != FlowCount::default()));
        }
        Ok(Some(flows))
    }

    /// Whether a table may still give new flows to any of these backends.
    pub fn may_send_new_flows(&self, backends: &[MemberId]) -> bool {
        let Some(placement) = &self.placement else { return true };
        let may_send_new_flows = |&(pool, address): &MemberId| {
            placement.of(pool).is_some_and(|it| it.may_send_new_flows(address, self.generation()))
        };
        backends.iter().any(may_send_new_flows)
    }

    fn write(&mut self) -> Result<Arc<Placement>> {
        self.placement = None;
        let config = Arc::clone(&self.state.desired.config);
        let mut nat = if config.translates() { Some(self.observer.plan_nat(&config)?) } else { None };
        if let Some(nat) = &mut nat {
            self.peering.share_ports(nat, &config, &self.observer);
        }
        let topology = &self.observer.topology;
        let vips: PrefixSet = config.vip_prefixes().collect();
        let local_vips =
            topology.addresses.iter().map(HostAddress::ip).filter(|&ip| vips.contains(ip)).collect();
        self.planner.set_flow_sync(config.sync.is_some());
        let mut plan =
            self.planner.plan(&self.state.pools, &config.hash_key, local_vips, topology.ingresses(), nat);
        plan.peers = self.peers().into_iter().map(|(_, mac)| mac).collect();
        if config.peers.is_empty() {
            plan.peers = self.state.pools.possible_peers();
        }
        plan.guard = self.planner.guard(&self.state.pools, &config.denied)?;
        if config.unmatched != Unmatched::Host || plan.guard.is_some() {
            (plan.unmatched, plan.own_vips) = (config.unmatched, net::own_vips(&config, topology));
        }
        let placement = Arc::new(self.kernel.apply(&plan, config.capacity)?);
        self.placement = Some(Arc::clone(&placement));
        self.last_placement = Arc::clone(&placement);
        self.sweeper.hasten();
        self.nat_plan.clone_from(&plan.nat);
        self.kernel.unload_unused(&plan, config.capacity)?;
        let (written, is_ready) = ((&self.state.pools, &placement, plan.slot_key), self.startup.is_ready());
        self.peering.follow(
            (&config, &self.observer),
            &mut self.kernel,
            written,
            plan.nat.as_ref(),
            is_ready,
        )?;
        Ok(placement)
    }

    fn attach(&mut self) -> Result<()> {
        interfaces::attach(self.state.config(), &mut self.kernel, &mut self.observer, &mut self.repairs)
    }

    /// Adds and removes the host's VIPs, and then leaves the interfaces that the config no longer names.
    fn hold_addresses(&mut self) -> Result<()> {
        let topology = &self.observer.topology;
        let vips = interfaces::holdable_vips(self.state.config(), topology, &self.kernel.links);
        let changed = self.addresses.sync(&vips, &mut self.observer, &mut self.repairs);
        interfaces::leave_unlisted(&mut self.kernel, &self.observer.topology)?;
        // The VIP map says which VIPs the host holds.
        if !matches!(changed, Ok(false)) {
            self.observer.read_topology(self.state.config())?;
            self.write()?;
            self.addresses.note_added(&self.observer.topology, &vips);
        }
        changed.and(self.addresses.send_announcements())
    }

    /// Works out what this node can serve, and has the routes say so.
    fn announce(&mut self) -> Result<()> {
        self.assess();
        let config = self.state.config();
        let mut vips = match config.announce {
            // Until the start has ended, the routes stay as the last process left them.
            Announce::Route if !self.startup.is_ready() && !self.is_drained => return Ok(()),
            Announce::Route => self.assessor.readiness().wanted_routes(),
            Announce::Address | Announce::None => BTreeSet::new(),
        };
        if !vips.is_empty() {
            vips.extend(config.routed_nat_sources());
        }
        let refused = self.routes.refused().clone();
        let synced = self.routes.sync(&vips, config.route_table, &mut self.observer, &mut self.repairs);
        if *self.routes.refused() != refused {
            self.assess();
        }
        synced
    }

    fn assess(&mut self) {
        let node = NodeFacts {
            is_stopping: self.is_stopping,
            is_drained: self.is_drained,
            has_started: self.startup.is_ready(),
            awaits_peers: self.peering.must_rejoin(),
            damage: self.repairs.damage(),
            portless: self.nat_plan.as_ref().map(NatPlan::portless).unwrap_or_default(),
            ..NodeFacts::default()
        };
        let tables =
            self.placement.as_deref().map_or(Tables::Outdated(&self.last_placement), Tables::Current);
        self.assessor.assess(
            node,
            &self.state,
            &self.observer.topology,
            &self.kernel,
            tables,
            self.routes.refused(),
        );
        self.peering.follow_readiness(self.assessor.readiness().obstacle().map(|it| it.cause));
    }

    /// Lets the leaving backends go whose flows have ended. Returns whether there is something to write.
    fn finish_sweep(&mut self, finished: &FinishedSweep) -> Result<bool> {
        self.kernel.writer.finish_sweep(&finished.swept);
        let Some(placement) = &self.placement else { return Ok(true) };
        let (drains, is_ready) = (&self.kernel.data_path.maps.drains, self.startup.is_ready());
        let Followed { has_changed, timed_out } =
            self.sweeper.follow_drains(&mut self.state.pools, (placement, drains), finished, is_ready);
        if !timed_out.is_empty() {
            // Outside NAT a silent client learns only at its next packet, which may come after the backend is enabled.
            let killed =
                self.kernel.writer.kill(|id| timed_out.contains(&id), |flow| flow.nat_source.is_none());
            if let Err(error) = killed {
                tracing::warn!(
                    "flows that are silent until their backend is enabled may outlive its drain: {error:#}"
                );
            }
        }
        if has_changed {
            self.observer.follow(&self.state.pools, &self.state.desired.config, false)?;
        }
        self.sweeper.serve(&self.state.desired.config.services);
        Ok(self.observer.have_host_ports_changed() || has_changed || self.readiness().awaits_flows())
    }
}

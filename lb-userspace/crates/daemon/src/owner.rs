//! The owner of the state, and the one path by which any event reaches the data path.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use lb_common::clock::Seconds;
use lb_common::slow_path::PROMISE;
use lb_dataplane::{DataPath, Links, Pins, Placed, Round, Writer};
use lb_host::net;
use lb_host::net::address::HostAddress;
use lb_model::config::XdpMode;
use lb_model::fleet::Conflict;
use lb_model::plan::{Plan, Roster};
use lb_model::problem::Problem;
use lb_sources::store::Store;
use tokio::sync::watch;

use super::desired::{Desired, Source};
use super::inbox::{Events, Exit, Inbox};
use super::node::Node;
use super::observer::Observer;
use super::routes::Routes;
use super::saving::Unsaved;
use super::sweeper::{Finished, Sweeper};
use super::tracer::Trace;
use super::view::View;
use crate::supervisor::Supervisor;

const TICK: Duration = Duration::from_secs(1);
const RAMP_TICK: Duration = Duration::from_millis(100);
/// After work, the owner rests at least this long, so that a burst of events becomes one rebuild.
const REST: Duration = Duration::from_millis(5);
/// How long tables and the API wait at start-up for the last backends' first results.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Owner {
    pub source: Source,
    pub xdp_mode: XdpMode,
    pub desired: Desired,
    pub store: Store,
    pub roster: Roster,
    pub node: Node,
    pub routes: Routes,
    pub trace: Option<Trace>,
    pub observer: Observer,
    pub pins: Pins,
    pub links: Links,
    pub data_path: DataPath,
    pub writer: Writer,
    pub inbox: Inbox,
    pub supervisor: Supervisor,
    pub views: watch::Sender<Option<Arc<View>>>,
    pub progress: Progress,
}

/// What the owner has done so far, and when it must act again.
pub struct Progress {
    started: Instant,
    pub is_ready: bool,
    /// Nothing was adopted, so a failure before readiness can undo everything.
    is_fresh: bool,
    /// Where the roster's pools lie in the maps. None while that is unknown, as after a failed write.
    pub placed: Option<Arc<[Placed]>>,
    /// When every backend first had its results.
    settled: Option<Round>,
    /// When the fleet's pools were last applied.
    pub followed: Round,
    /// Why etcd's pools are refused.
    pub conflict: Option<Conflict>,
    pub unsaved: Option<Unsaved>,
    /// The interfaces that addresses may have been added to.
    served: Vec<u32>,
    pub sweeper: Sweeper,
    /// Looking up every route is costly, so a busy routing table is not followed change by change.
    next_lookup: Instant,
    pub is_network_stale: bool,
    last_error: Option<Problem>,
}

impl Progress {
    pub fn new(served: Vec<u32>, is_fresh: bool) -> Self {
        let now = Instant::now();
        Self {
            started: now,
            is_ready: false,
            is_fresh,
            placed: None,
            served,
            settled: None,
            followed: Round::default(),
            conflict: None,
            unsaved: None,
            sweeper: Sweeper::new(),
            next_lookup: now,
            is_network_stale: false,
            last_error: None,
        }
    }
}

impl Owner {
    pub fn promise_to_read(&self, will_read: bool) {
        if let Ok(now) = self.data_path.clock.now() {
            self.data_path.maps.promise_to_read(if will_read {
                now.after(PROMISE)
            } else {
                now.before(Seconds(1))
            });
        }
    }

    /// Fails only if a fresh start cannot get ready.
    pub fn serve(&mut self) -> Result<Exit, Problem> {
        let watchdog = sd_notify::watchdog_enabled();
        let mut rested = Instant::now();
        loop {
            let is_hurried =
                !self.progress.is_ready || self.progress.is_network_stale || self.roster.is_ramping();
            let tick =
                if is_hurried { RAMP_TICK } else { TICK }.min(watchdog.map_or(TICK, |limit| limit / 4));
            self.promise_to_read(true);
            let mut events = self.inbox.take(rested, Instant::now() + tick);
            if let Some(exit) = events.exit {
                return Ok(exit);
            }
            let began = Instant::now();
            let outcome = self.react(&mut events).map_err(Problem::from);
            if self.progress.is_fresh && !self.progress.is_ready {
                outcome.clone()?;
            }
            if let Some(problem) =
                outcome.as_ref().err().filter(|&it| Some(it) != self.progress.last_error.as_ref())
            {
                tracing::error!(
                    error = problem.error,
                    cause = problem.cause,
                    help = problem.help,
                    "will keep trying"
                );
            }
            self.progress.last_error = outcome.err();
            rested = Instant::now() + began.elapsed().clamp(REST, RAMP_TICK);
            events.commands.into_iter().for_each(|job| job(self));
            self.retry_save_if_due();
            self.progress.sweeper.start_if_due(&mut self.writer, &self.data_path, &self.inbox);
            if watchdog.is_some() {
                self.supervisor.feed_watchdog();
            }
        }
    }

    fn react(&mut self, events: &mut Events) -> Result<()> {
        let has_failed = self.progress.last_error.is_some();
        let mut is_stale = events.health_changed
            || events.table_built
            || has_failed
            || self.progress.placed.is_none()
            || !self.progress.is_ready
            || self.roster.is_ramping();
        if !(events.sightings.is_empty() && events.too_big.is_empty()) {
            self.observer.record(&events.sightings, &events.too_big);
            is_stale = true;
        }
        self.progress.is_network_stale |= events.network_changed || has_failed || self.observer.is_outdated();
        if let Some(finished) = events.swept.take() {
            self.progress.sweeper.ended();
            is_stale |= self.finish_sweep(&finished?)?;
        }
        let now = Instant::now();
        let mut attached = Ok(());
        if self.progress.is_network_stale && (now >= self.progress.next_lookup || !events.commands.is_empty())
        {
            (self.progress.is_network_stale, self.routes.is_in_doubt) = (false, true);
            attached = self.attach();
            self.observer.follow(&self.roster, &self.desired.config, true)?;
            self.progress.next_lookup = Instant::now() + now.elapsed() * 10;
            is_stale = true;
        }
        if is_stale {
            self.reconcile(true)?;
        }
        attached
    }

    /// Puts the program on each of the config's interfaces that exists, also on one that was deleted and made again.
    pub fn attach(&mut self) -> Result<()> {
        self.observer.read_topology(&self.desired.config)?;
        self.links.retain(&self.pins, |_| true)?;
        let topology = &self.observer.topology;
        let wanted: Vec<_> = topology.attached_links().collect();
        for index in self.links.attach(&self.pins, self.data_path.program.fd(), &wanted, self.xdp_mode)? {
            tracing::info!(interface = topology.link(index).map(|link| &link.name), "attached");
        }
        Ok(())
    }

    /// Lets the leaving backends go whose flows have ended. Returns whether there is something to write.
    fn finish_sweep(&mut self, finished: &Finished) -> Result<bool> {
        self.writer.finish_sweep(&finished.swept);
        let Some(placed) = self.progress.placed.clone() else { return Ok(true) };
        let mut any = false;
        for (pool, placed) in self.roster.pools.iter_mut().zip(placed.iter()) {
            // Until a slow table came in, the old one may have given them flows.
            let is_counted = self.progress.is_ready && placed.caught_up.is_none_or(|at| at < finished.began);
            let (mut placed, linger) = (placed.backends.iter(), pool.service.linger());
            pool.members.retain(|member| {
                let is_unused = placed.next().is_some_and(|it| it.slots == 0 && finished.census.of(it.id).live == 0);
                let due = member.leaving.map(|since| since + linger);
                let is_done = is_unused && is_counted && due.is_some_and(|due| due < finished.began);
                if is_done {
                    tracing::info!(service = %pool.service.name, backend = %member.backend.address, "backend has drained, and is gone");
                } else if due.is_some_and(|due| due < Instant::now()) {
                    self.progress.sweeper.hasten();
                }
                any |= is_done;
                !is_done
            });
        }
        if any {
            self.progress.placed = None;
            self.observer.follow(&self.roster, &self.desired.config, false)?;
        }
        if self.desired.config.services.iter().any(|service| service.max_load.is_some()) {
            self.progress.sweeper.hasten();
        }
        Ok(self.observer.have_host_ports_changed() | any | self.routes.awaits_flows)
    }

    /// Makes the maps and the host's addresses match the roster.
    /// Without `must_hold`, an address that cannot be added is left for the next try.
    pub fn reconcile(&mut self, must_hold: bool) -> Result<()> {
        self.observer.observe(&mut self.roster, !self.progress.is_ready, |_| true);
        let is_patient = !self.progress.is_ready && self.progress.started.elapsed() < PATIENCE;
        let mut is_settled = true;
        for pool in self.roster.pools.iter_mut().filter(|_| !self.progress.is_ready) {
            let has_results = pool.is_settled();
            pool.holds_table = is_patient && !has_results;
            is_settled &= has_results;
        }
        self.write()?;
        if is_settled && !self.progress.is_ready {
            let round = *self.progress.settled.get_or_insert(self.writer.round());
            is_settled = self
                .progress
                .placed
                .as_ref()
                .is_some_and(|all| all.iter().all(|placed| placed.round >= round));
        }
        let announced = if is_settled { self.announce() } else { Ok(()) };
        let gets_ready =
            is_settled && (announced.is_ok() || !self.progress.is_fresh) && !self.progress.is_ready;
        self.progress.is_ready |= gets_ready;
        let announced = announced.and(self.sync_routes());
        if gets_ready {
            tracing::info!(services = self.roster.pools.len(), "ready");
            self.supervisor.ready();
        }
        if is_settled || !is_patient {
            self.publish();
        }
        self.progress.is_network_stale |= announced.is_err() && !must_hold;
        if must_hold { announced } else { Ok(()) }
    }

    /// After a failed write the last view stands, which is nearer the truth than one with no services.
    pub fn publish(&self) {
        if let Some(placed) = &self.progress.placed {
            self.views.send_replace(Some(Arc::new(View::of(self, Arc::clone(placed)))));
        }
    }

    fn write(&mut self) -> Result<()> {
        let config = Arc::clone(&self.desired.config);
        let nat = config.translates().then(|| self.observer.plan_nat(&config)).transpose()?;
        if nat.is_some() {
            self.set_nat(true)?;
        }
        let topology = &self.observer.topology;
        let held: BTreeSet<_> = topology.addresses.iter().map(HostAddress::ip).collect();
        let plan = Plan::new(
            &self.roster,
            &config.hash_key,
            &held & &config.vip_addresses(),
            topology.ingresses(),
            nat,
        );
        self.progress.placed = None;
        self.progress.placed = Some(self.writer.apply(&plan)?.into());
        self.progress.sweeper.hasten();
        self.set_nat(plan.nat.is_some())
    }

    fn announce(&mut self) -> Result<()> {
        let Observer { netlink, topology, .. } = &mut self.observer;
        let changed = net::sync_addresses(
            netlink,
            topology,
            &self.desired.config.held_addresses(),
            &self.progress.served,
        );
        if changed.is_ok() {
            self.progress.served = topology.served_links().map(|link| link.index).collect();
        }
        if self.links.attachments().any(|it| !topology.attached.contains(&it.ifindex)) {
            self.links.retain(&self.pins, |ifindex| topology.attached.contains(&ifindex))?;
        }
        if !matches!(changed, Ok(false)) {
            self.observer.read_topology(&self.desired.config)?;
            self.write()?;
        }
        changed.map(drop)
    }
}

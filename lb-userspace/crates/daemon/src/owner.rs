//! The one thread that changes the state: its loop, and the commands that it carries out in full or not at all.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use lb_common::clock::Seconds;
use lb_common::slow_path::PROMISE;
use lb_dataplane::Generation;
use lb_model::api::{Actor, BackendVerb, Edit, EventSource, Keep, NodeVerb, Receipt, Reload};
use lb_model::change::Change;
use lb_model::config::{Announce, Config};
use lb_model::desired::Desired;
use lb_model::edit::{self, Edited};
use lb_model::fleet::Shared;
use lb_model::overrides::Overrides;
use lb_model::plan::MemberId;
use lb_model::preview::{self, Moves};
use lb_model::problem::Problem;
use lb_model::sharing::{self, Proposal, Unfollowed};
use lb_model::state::State;
use lb_sources::etcd::Author;
use tokio::sync::watch;

use crate::clock::now;
use crate::dns::Lookups;
use crate::handover::{Handover, is_watched};
use crate::history;
use crate::inbox::{Answers, Exit, Inbox};
use crate::reconcile::{Kernel, Reconciler};
use crate::source::{Blank, Source};
use crate::storage::{Node, Storage};
use crate::supervisor::Supervisor;
use crate::tracer::{Trace, Tracer};
use crate::view::{Following, View};

const TICK: Duration = Duration::from_secs(1);
const BUSY_TICK: Duration = Duration::from_millis(100);
/// After work, the owner rests at least this long, so that a burst of events becomes one rebuild.
const REST: Duration = Duration::from_millis(5);

pub type Job = Box<dyn FnOnce(&mut Owner) + Send>;

/// What a command did, with the work that need not hold up the owner.
#[derive(Default)]
pub struct Outcome {
    pub receipt: Receipt,
    /// The data path has the change once every table has reached this.
    pub generation: Generation,
    pub moves: Option<Moves>,
}

/// How far the owner has come with an edit.
pub enum Step {
    Done(Outcome),
    /// These backends are fenced, but a slow table still gives them flows. Try again once it does not, or unfence them.
    Fenced(Vec<MemberId>),
}

pub struct Owner {
    source: Source,
    storage: Storage,
    reconciler: Reconciler,
    lookups: Lookups,
    tracer: Tracer,
    inbox: Inbox<Job>,
    supervisor: Supervisor,
    views: watch::Sender<Option<Arc<View>>>,
    following: Following,
    has_reported_ready: bool,
}

impl Owner {
    pub fn new(
        (source, lookups): (Source, Lookups),
        storage: Storage,
        reconciler: Reconciler,
        supervisor: Supervisor,
        inbox: Inbox<Job>,
        views: watch::Sender<Option<Arc<View>>>,
        following: Following,
    ) -> Self {
        Self {
            source,
            storage,
            reconciler,
            lookups,
            tracer: Tracer::default(),
            inbox,
            supervisor,
            views,
            following,
            has_reported_ready: false,
        }
    }

    pub fn kernel_mut(&mut self) -> &mut Kernel {
        self.reconciler.kernel_mut()
    }

    /// Fails only if a fresh start cannot get ready.
    pub fn serve(&mut self) -> Result<Exit, Problem> {
        let exit = self.run_loop();
        self.supervisor.stopping();
        if exit == Ok(Exit::KeepForwarding) {
            self.tracer.end(&mut self.reconciler.kernel_mut().data_path);
            self.set_slow_path_open(false);
        }
        exit
    }

    fn run_loop(&mut self) -> Result<Exit, Problem> {
        let watchdog = sd_notify::watchdog_enabled();
        let (mut rested, mut last_error) = (Instant::now(), None);
        let mut handover: Option<Handover> = None;
        loop {
            if handover.as_ref().is_some_and(|it| it.has_ended(&self.reconciler)) {
                return Ok(Exit::Detach);
            }
            self.publish();
            let tick = if self.reconciler.is_busy() { BUSY_TICK } else { TICK };
            let tick = tick.min(watchdog.map_or(TICK, |limit| limit / 4));
            self.set_slow_path_open(true);
            self.lookups.follow(&self.reconciler.state().desired, &self.inbox);
            let (mut events, job) = self.inbox.take(rested, Instant::now() + tick);
            match events.exit {
                Some(Exit::Detach) if handover.is_none() => {
                    handover = Handover::begin(&mut self.reconciler, self.inbox.last_readyz());
                    if handover.is_none() {
                        return Ok(Exit::Detach);
                    }
                }
                Some(exit) => return Ok(exit),
                None => {}
            }
            if events.trace_ended {
                self.tracer.end_if_unread(&mut self.reconciler.kernel_mut().data_path);
            }
            let began = Instant::now();
            self.end_expired_denials();
            self.take_answers(&std::mem::take(&mut events.answers));
            let error =
                self.reconciler.react(events, last_error.is_some(), job.is_some()).err().map(Problem::from);
            match &error {
                Some(problem) if self.reconciler.startup().may_give_up() => return Err(problem.clone()),
                Some(problem) if error != last_error => {
                    tracing::error!(
                        error = problem.error,
                        cause = problem.cause,
                        help = problem.help,
                        "will keep trying"
                    );
                }
                _ => {}
            }
            last_error = error;
            self.publish();
            rested = Instant::now() + began.elapsed().clamp(REST, BUSY_TICK);
            if let Some(job) = job {
                job(self);
            }
            self.storage.retry_if_due(&self.reconciler.kernel().pins, &self.reconciler.state().desired);
            self.reconciler.sweep_if_due(&self.inbox);
            if watchdog.is_some() {
                self.supervisor.feed_watchdog();
            }
        }
    }

    /// A stored denial has its time, and so ends at any start too.
    fn end_expired_denials(&mut self) {
        let (state, now) = (self.reconciler.state(), now());
        if !state.desired.overrides.has_expired_denial(now.unix_seconds()) {
            return;
        }
        if let Ok(next) = State::new(state.desired.clone(), &state.pools, now) {
            self.move_on(next, EventSource::Timer);
        }
    }

    fn take_answers(&mut self, answers: &Answers) {
        let State { desired, pools } = self.reconciler.state();
        if let Some(next) = self.lookups.take(desired, answers, |it| State::new(it, pools, now())) {
            self.move_on(next, EventSource::Dns);
        }
    }

    /// Serves what a cluster has now. With `retry`, it tries the Services again that this host has refused.
    #[cfg(feature = "kubernetes")]
    pub fn follow_cluster(
        &mut self,
        cluster: Arc<lb_model::kubernetes::Cluster>,
        retry: bool,
    ) -> Result<(), Problem> {
        let before = self.reconciler.state().desired.clone();
        before.found().cluster.as_ref().map(|it| it.admit_successor(&cluster)).transpose()?;
        let admit = |config: &Config| Ok(self.reconciler.admit_host(config)?);
        let desired = lb_model::discovery::with_cluster(&before, (cluster, retry), &before.config, admit)?;
        for (service, flaw) in
            desired.base.flaws.iter().filter(|(key, flaw)| before.base.flaws.get(key) != Some(flaw))
        {
            tracing::warn!(%service, "{}", flaw.message);
        }
        let next = State::new(desired, &self.reconciler.state().pools, now())?;
        self.move_on(next, EventSource::Kubernetes);
        Ok(())
    }

    /// For a change that no command has asked for, and so none could be told of a failure. Storing it and writing it are
    /// tried again until they succeed.
    fn move_on(&mut self, next: State, source: EventSource) {
        let state = self.reconciler.state();
        history::record_changes(&preview::changes(state, &next), &source.into(), next.config());
        if next.desired.shared.is_none() && next.desired.overrides != state.desired.overrides {
            self.storage.save_or_retry(&self.reconciler.kernel().pins, &next.desired);
        }
        self.storage.save_found(&state.desired, &next.desired);
        if self.reconciler.switch_to(next).is_err() {
            self.reconciler.retry_soon();
        }
    }

    /// Tells the data path whether a daemon will read the packets that it hands to the slow path. It is a lease, which
    /// the loop renews, so that it also ends when the daemon dies.
    fn set_slow_path_open(&self, is_open: bool) {
        let data_path = &self.reconciler.kernel().data_path;
        if let Ok(now) = data_path.clock.now() {
            data_path.maps.promise_to_read(if is_open { now.after(PROMISE) } else { now.before(Seconds(1)) });
        }
    }

    /// Replaces the view if it is outdated. After a failed write the maps still forward, so only its readiness changes.
    pub fn publish(&mut self) {
        let reconciler = &self.reconciler;
        if reconciler.startup().is_ready() && !std::mem::replace(&mut self.has_reported_ready, true) {
            reconciler
                .hidden_ports(reconciler.state().config())
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!(services = reconciler.state().pools.len(), "ready");
            self.supervisor.ready();
        }
        self.supervisor.show(reconciler.readiness().summary(reconciler.state().pools.iter()));
        self.following.store_error = self.storage.error().map(str::to_owned);
        let is_current =
            |view: &Arc<View>| view.generation == reconciler.generation() && view.following == self.following;
        if let Some(placement) = reconciler.placement()
            && reconciler.startup().may_answer()
            && !self.views.borrow().as_ref().is_some_and(is_current)
        {
            let view =
                View::of(reconciler, Arc::clone(placement), self.following.clone(), self.lookups.reports());
            self.views.send_replace(Some(Arc::new(view)));
        } else {
            self.views.send_if_modified(|view| match view {
                Some(view) if !Arc::ptr_eq(&view.readiness, reconciler.readiness()) => {
                    Arc::make_mut(view).readiness = Arc::clone(reconciler.readiness());
                    true
                }
                _ => false,
            });
        }
    }

    /// Stores the state, and then writes it to the maps. If that fails, both go back.
    fn commit(&mut self, next: State, changes: &[Change], actor: &Actor) -> Result<Generation> {
        let (before, _effects) = (self.reconciler.state().clone(), history::Hold::begin());
        self.save(&next.desired)?;
        if let Err(error) = self.reconciler.switch_to(next) {
            let stored = self.save(&before.desired);
            if let Err(error) = self.reconciler.switch_to(before).and(stored.map_err(Into::into)) {
                tracing::error!(error = format!("{error:#}"), "cannot undo a change that failed");
            }
            return Err(error);
        }
        history::record_changes(changes, actor, self.reconciler.state().config());
        Ok(self.reconciler.generation())
    }

    fn save(&mut self, desired: &Desired) -> Result<(), Problem> {
        self.storage.save(&self.reconciler.kernel().pins, &self.reconciler.state().desired, desired)
    }

    /// What an edit would make of the state, if this host can serve that.
    fn draft(&mut self, edit: &Edit) -> Result<Edited, Problem> {
        let flows = if edit::needs_flows(edit) { self.reconciler.count_flows()? } else { None };
        let mut edited = edit::apply(self.reconciler.state(), edit, flows.as_ref(), now())?;
        self.reconciler.admit(&edited.state)?;
        edited.receipt.warnings.extend(self.reconciler.newly_hidden_ports(&edited.state));
        Ok(edited)
    }

    fn finish(&mut self, Edited { state, receipt, .. }: Edited, actor: &Actor) -> Result<Step, Problem> {
        let generation = self.commit(state, if receipt.changed { &receipt.changes } else { &[] }, actor)?;
        Ok(Step::Done(Outcome { receipt, generation, moves: None }))
    }

    /// An edit on a node that is in no fleet.
    pub fn edit(&mut self, edit: &Edit, actor: &Actor) -> Result<Step, Problem> {
        if matches!(edit, Edit::Backend(BackendVerb::Remove, request) if !request.force) {
            // After this, a backend with no slots can gain no flow, so one count of its flows is enough.
            self.reconciler.kernel_mut().writer.wait_for_packets()?;
        }
        let edited = self.draft(edit)?;
        if edited.found_unused.is_empty() || !self.reconciler.may_send_new_flows(&edited.found_unused) {
            return self.finish(edited, actor);
        }
        // A flow may have begun since the count. So stop the backends' new flows, and count again.
        let backends = edited.found_unused;
        let step = match self.fence(&backends) {
            Ok(false) => return Ok(Step::Fenced(backends)),
            Ok(true) => self.draft(edit).and_then(|edited| self.finish(edited, actor)),
            Err(error) => Err(error.into()),
        };
        self.unfence(&backends);
        step
    }

    /// Returns whether no packet can begin a flow with any of them now.
    fn fence(&mut self, backends: &[MemberId]) -> Result<bool> {
        self.reconciler.pools_mut().set_fenced(backends, true);
        self.reconciler.reconcile(false)?;
        if self.reconciler.may_send_new_flows(backends) {
            return Ok(false);
        }
        self.reconciler.kernel_mut().writer.wait_for_packets()?;
        Ok(true)
    }

    pub fn unfence(&mut self, backends: &[MemberId]) {
        if self.reconciler.pools_mut().set_fenced(backends, false)
            && self.reconciler.reconcile(false).is_err()
        {
            // The next turn of the loop writes again, and logs why it cannot.
            self.reconciler.retry_soon();
        }
    }

    /// `enable --wait` needs a new result, also of a backend that was enabled already.
    pub fn recheck(&mut self, changes: &[Change]) -> Result<()> {
        let since = Instant::now();
        for (service, backend) in changes.iter().filter_map(|it| it.service.as_ref().zip(it.backend)) {
            self.reconciler.pools_mut().recheck(service, backend, since);
        }
        self.reconciler.reconcile(false)
    }

    pub fn reload(&mut self, Reload { dry_run, reset }: Reload, actor: &Actor) -> Result<Outcome> {
        let state = self.reconciler.state();
        let file = self.source.load(Blank::on_reload(&state.desired))?;
        let found = state.desired.found();
        let desired = match &state.desired.shared {
            Some(shared) => Desired::load_shared(&file, found, Arc::clone(shared), reset)?,
            None => Desired::load(file, found, Overrides::clone(&state.desired.overrides), reset)?,
        };
        let next = state.reloaded(desired, now())?;
        self.reconciler.admit(&next)?;
        let (mut receipt, moves) = preview::of(self.reconciler.state(), &next);
        receipt.warnings.extend(self.reconciler.hidden_ports(next.config()));
        let mut generation = Generation::default();
        if !dry_run {
            self.reconciler.repair()?;
            generation = self.commit(next, &receipt.changes, actor)?;
            // After a SIGHUP there is no client to show them to.
            receipt.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!(changes = receipt.changes.len(), "reloaded");
        }
        Ok(Outcome { receipt, generation, moves: Some(moves) })
    }

    pub fn drain_node(&mut self, verb: NodeVerb, actor: &Actor) -> Result<Outcome, Problem> {
        let _effects = history::Hold::begin();
        let (was_drained, drained) = (self.reconciler.is_drained(), verb == NodeVerb::Drain);
        if was_drained != drained {
            self.storage.save_node(Node { drained })?;
            self.reconciler.set_drained(drained);
        }
        self.reconciler.reconcile(false).inspect_err(|_| {
            self.reconciler.set_drained(was_drained);
            self.storage.save_node(Node { drained: was_drained }).ok();
        })?;
        let already = if was_drained == drained { "already " } else { "" };
        let change = format!("this node is {already}{}", if drained { "drained" } else { "enabled" });
        let mut receipt = Receipt {
            changed: was_drained != drained,
            changes: vec![Change::of_node(change)],
            ..Receipt::default()
        };
        let announce = self.reconciler.state().config().announce;
        if drained && announce != Announce::Route && !is_watched(self.inbox.last_readyz()) {
            receipt.warnings.push(format!("with announce = \"{announce}\" there is no route to withdraw; traffic leaves only if something watches /readyz"));
        }
        if receipt.changed {
            history::record_changes(&receipt.changes, actor, self.reconciler.state().config());
        }
        Ok(Outcome { receipt, ..Outcome::default() })
    }

    pub fn start_trace(&mut self, trace: Trace) -> Result<()> {
        let inbox = self.inbox.clone();
        let on_end = move || inbox.post(|events| events.trace_ended = true);
        self.tracer.start(trace, &mut self.reconciler.kernel_mut().data_path, self.views.subscribe(), on_end)
    }

    pub fn serves(&self, read: &Shared) -> bool {
        self.reconciler.state().desired.shared.as_deref() == Some(read)
    }

    /// Serves the pools that were read from etcd. A backend that this node cannot reach is taken too, as others may reach it.
    pub fn follow(&mut self, read: &Arc<Shared>, author: Option<Author>) -> Result<Generation, Problem> {
        let next =
            sharing::follow(self.reconciler.state(), read, self.following.conflict, now()).map_err(|it| {
                self.following.conflict = it.conflict;
                it.problem
            })?;
        if let Some(next) = next {
            self.reconciler.admit_host(next.config())?;
            let changes = preview::changes(self.reconciler.state(), &next);
            let warnings = sharing::warnings(self.reconciler.state(), &next);
            self.reconciler.newly_hidden_ports(&next).iter().for_each(|warning| tracing::warn!("{warning}"));
            self.following.followed = self.reconciler.generation().next();
            let served = self.reconciler.state().desired.shared.as_ref().map_or(0, |it| it.revision());
            let user = author.and_then(|author| author.of_changes_since(served));
            self.commit(next, &changes, &Actor { source: EventSource::Etcd, user })?;
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!(revision = read.revision(), "applied the fleet's pools");
        }
        self.following.conflict = None;
        Ok(self.reconciler.generation())
    }

    fn try_to_follow(&mut self, read: &Arc<Shared>) -> Option<Unfollowed> {
        self.follow(read, None).err().map(|problem| Unfollowed { problem, conflict: self.following.conflict })
    }

    pub fn propose_edit(&mut self, read: &Arc<Shared>, edit: &Edit) -> Result<Proposal, Problem> {
        self.follow(read, None)?;
        let edited = self.draft(edit)?;
        Ok(sharing::edit(self.reconciler.state(), read, edited, now()))
    }

    pub fn propose_push(
        &mut self,
        read: &Arc<Shared>,
        file: &Config,
        reset: bool,
    ) -> Result<Proposal, Problem> {
        let unfollowed = self.try_to_follow(read);
        let (mut proposal, next) =
            sharing::push(self.reconciler.state(), (read, unfollowed), file, reset, now())?;
        self.reconciler.admit(&next)?;
        proposal.receipt.warnings.extend(self.reconciler.hidden_ports(next.config()));
        Ok(proposal)
    }

    pub fn propose_recovery(&mut self, read: &Arc<Shared>, keep: Keep) -> Result<Proposal, Problem> {
        let unfollowed = self.try_to_follow(read);
        let (proposal, next) = sharing::recover(self.reconciler.state(), (read, unfollowed), keep, now())?;
        if let Some(next) = next {
            self.reconciler.admit_host(next.config())?;
        }
        Ok(proposal)
    }
}

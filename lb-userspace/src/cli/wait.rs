//! `--wait`: follows a backend until it has drained, or takes flows.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use lb_model::api::{BackendState, DrainingBackend, FleetStatus, Status, StatusQuery};
use lb_model::config::Vip;
use lb_model::edit::Untracked;
use lb_model::problem::{Kind, Problem, count, escaped};

use crate::client::{Client, SILENCE_TIMEOUT};
use crate::console::output::note;

const POLL: Duration = Duration::from_millis(200);
/// How long the daemon may be away, as it is during a restart.
const ABSENCE: Duration = Duration::from_secs(30);
/// The least time between progress lines that cannot overwrite each other.
const LOG_GAP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Drained,
    Serving,
}

pub enum Progress {
    Waiting(String),
    Done(String),
}

impl Goal {
    /// `awaited` has the other nodes that were not done at the last look, by id.
    fn judge(
        self,
        status: &Status,
        query: &StatusQuery,
        awaited: &mut BTreeMap<String, String>,
    ) -> Result<Progress, Problem> {
        let backends: Vec<_> = status.services.iter().flat_map(|service| &service.backends).collect();
        let undone = |what| {
            Problem::new(format!("the backend was {what} while this waited"))
                .help("`lb status` shows its state")
        };
        if self == Self::Drained {
            if backends.iter().any(|backend| backend.state != BackendState::Draining) {
                return Err(undone("enabled"));
            }
            return drain_progress(status, query, awaited);
        }
        if backends.is_empty() {
            return Err(Problem::new(
                "the backend's drain has ended, but it is in no service, so it takes no flows",
            )
            .help("put it back in the config, or run `lb backend add`"));
        }
        if backends.iter().all(|backend| backend.state == BackendState::Draining) {
            return Err(undone("drained or deleted"));
        }
        if backends.iter().any(|backend| backend.weight.0 == 0) {
            return Err(Problem::new("the backend is enabled, but its weight is 0")
                .help("give it one with `lb backend weight`"));
        }
        let mut active = backends.iter().filter(|backend| backend.state == BackendState::Active);
        let obstacle = active.find_map(|backend| {
            let unproven = backend.awaits_check.then(|| "waiting for it to pass a new health check".into());
            backend.reason.clone().or_else(|| backend.failure.clone()).or(unproven)
        });
        Ok(obstacle.map_or_else(|| Progress::Done("taking flows".into()), Progress::Waiting))
    }
}

/// What is left of a drained backend's flows.
#[derive(Default)]
struct Left {
    live: u32,
    idle: u32,
    /// On this node only, as is the next.
    closed: u32,
    has_timed_out: bool,
    clients: u32,
    untracked: Untracked,
}

impl Left {
    fn add(&mut self, live: u32, idle: u32, clients: u32, untracked: Untracked) {
        self.clients = self.clients.saturating_add(clients);
        self.live = self.live.saturating_add(live);
        self.idle = self.idle.saturating_add(idle);
        self.untracked = self.untracked.max(untracked);
    }

    /// With flow sync, each node has copies of the others' flows, which must not be counted twice.
    fn join(&mut self, other: &Self, are_copies: bool) {
        if are_copies {
            (self.live, self.idle) = (self.live.max(other.live), self.idle.max(other.idle));
            (self.clients, self.untracked) =
                (self.clients.max(other.clients), self.untracked.max(other.untracked));
        } else {
            self.add(other.live, other.idle, other.clients, other.untracked);
        }
    }

    fn progress(&self) -> Progress {
        let mut awaited = Vec::new();
        if self.live > 0 {
            awaited.push(format!("{} left", count(self.live, "live flow")));
        }
        if self.clients > 0 {
            awaited.push(format!("{} may return", count(self.clients, "remembered client")));
        }
        if self.untracked == Untracked::Live {
            awaited.push(format!("it may have untracked flows: {}", Untracked::CAUSE));
        }
        if awaited.is_empty() {
            Progress::Done(self.outcome())
        } else {
            Progress::Waiting(awaited.join(", and "))
        }
    }

    fn outcome(&self) -> String {
        if self.has_timed_out {
            return "drained: drain_timeout has ended any flows that were left".into();
        }
        let mut rest = Vec::new();
        if self.idle > 0 {
            rest.push(format!("{} silent past idle_timeout", self.idle));
        }
        if self.untracked == Untracked::Idle {
            rest.push("untracked ones may be silent past idle_timeout".into());
        }
        if self.closed > 0 {
            rest.push(format!("{} closed by their clients, and may still await an answer", self.closed));
        }
        if rest.is_empty() {
            "drained: no flows are left".into()
        } else {
            format!("drained: no live flows are left; {}", rest.join("; "))
        }
    }
}

/// `status` has only the backends that are waited for.
fn drain_progress(
    status: &Status,
    query: &StatusQuery,
    awaited: &mut BTreeMap<String, String>,
) -> Result<Progress, Problem> {
    let mut left = Left::default();
    for backend in status.services.iter().flat_map(|service| &service.backends) {
        // As while a restarted daemon still has the table from before the drain.
        if backend.slots > 0 {
            return Ok(Progress::Waiting("it still gets new flows".into()));
        }
        left.add(backend.flows, backend.idle_flows, backend.remembered_clients, backend.untracked_flows);
        left.closed = left.closed.saturating_add(backend.closed_flows);
        left.has_timed_out |= backend.drain_timed_out;
    }
    let Some(fleet) = &status.fleet else { return Ok(left.progress()) };
    let others: Vec<_> = fleet.nodes.iter().flatten().filter(|node| node.id != fleet.node).collect();
    if let Some((_, name)) = awaited.iter().find(|(id, _)| others.iter().all(|node| node.id != **id)) {
        return Err(Problem::new(format!("node {name} left the fleet before it had drained the backend"))
            .because(
                "its flows may have gone on through other nodes, which count them only once they are seen",
            )
            .help("make sure that it gets no traffic, then run this again"));
    }
    // A deleted backend may have gone from this node already, and not from the others.
    let is_meant = |it: &DrainingBackend| {
        let is_named = |selector: &str| selector == it.service.as_str() || selector.parse::<Vip>().is_ok();
        let is_of_service = match &status.services[..] {
            [] => query.service.as_deref().is_none_or(is_named),
            services => query.service.is_none() || services.iter().any(|service| service.name == it.service),
        };
        is_of_service && query.backend.is_some_and(|backend| backend.covers(it.backend))
    };
    awaited.clear();
    let mut behind = None;
    for node in others {
        if node.cut_off {
            behind = Some(node.absence());
            continue;
        }
        let is_behind = node.state.revision < fleet.revision;
        if is_behind {
            behind.get_or_insert_with(|| format!("node {} has not applied the change", node.name()));
        }
        let (mut holds_flows, mut left_there) = (false, Left::default());
        for there in node.state.draining.iter().filter(|it| is_meant(it)) {
            holds_flows |=
                there.flows > 0 || there.remembered_clients > 0 || there.untracked_flows == Untracked::Live;
            left_there.add(there.flows, there.idle_flows, there.remembered_clients, there.untracked_flows);
        }
        left.join(&left_there, status.sync.is_some());
        if is_behind || holds_flows {
            awaited.insert(node.id.clone(), node.name());
        }
    }
    Ok(behind.map_or_else(|| left.progress(), Progress::Waiting))
}

/// In a fleet, a drain has ended only when it has on every node.
fn ask_fleet(goal: Goal, client: &Client, status: &mut Status) -> Result<(), Problem> {
    if let Some(fleet) = status.fleet.as_mut().filter(|_| goal == Goal::Drained) {
        fleet.nodes = client.get::<FleetStatus>("fleet", &())?.nodes;
    }
    Ok(())
}

pub fn until(
    goal: Goal,
    client: &Client,
    query: &StatusQuery,
    limit: (Instant, Option<Duration>),
) -> Result<(), Problem> {
    let mut awaited = BTreeMap::new();
    let judge = |mut status| match ask_fleet(goal, client, &mut status) {
        Ok(()) => goal.judge(&status, query, &mut awaited),
        Err(problem) => {
            Ok(Progress::Waiting(format!("cannot count the other nodes' flows: {}", problem.error)))
        }
    };
    poll(|| client.status(query), judge, limit)
}

/// Asks the daemon, through its restarts, until `judge` finds the wait over.
pub fn poll<Answer>(
    ask: impl Fn() -> Result<Answer, Problem>,
    mut judge: impl FnMut(Answer) -> Result<Progress, Problem>,
    (started, timeout): (Instant, Option<Duration>),
) -> Result<(), Problem> {
    let (mut line, mut answered) = (ProgressLine::default(), Instant::now());
    loop {
        let asked = Instant::now();
        let state = match ask() {
            Ok(answer) => {
                answered = Instant::now();
                match judge(answer)? {
                    Progress::Waiting(state) => state,
                    Progress::Done(state) => {
                        drop(line);
                        note(state);
                        return Ok(());
                    }
                }
            }
            // The daemon is there but silent, and the client has waited for it already.
            Err(problem) if problem.kind == Kind::NoDaemon && asked.elapsed() >= SILENCE_TIMEOUT => {
                return Err(problem);
            }
            Err(problem)
                if problem.kind == Kind::Timeout
                    || matches!(problem.kind, Kind::Failure | Kind::NoDaemon)
                        && answered.elapsed() < ABSENCE =>
            {
                "the daemon is not answering".into()
            }
            Err(problem) => return Err(problem),
        };
        if let Some(timeout) = timeout.filter(|&timeout| started.elapsed() >= timeout) {
            return Err(Problem::new(format!(
                "gave up waiting after {}: {state}",
                humantime::format_duration(timeout)
            ))
            .help("the change stays; run the command again to wait longer")
            .kind(Kind::Timeout));
        }
        line.show(state);
        // Each answer costs the daemon a scan of the flow table.
        let left = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(started.elapsed()));
        std::thread::sleep((asked.elapsed() * 5).clamp(POLL, Duration::from_secs(2)).min(left));
    }
}

#[derive(Default)]
struct ProgressLine(Option<(String, Instant)>);

impl ProgressLine {
    fn show(&mut self, state: String) {
        let is_terminal = std::io::stderr().is_terminal();
        if self
            .0
            .as_ref()
            .is_some_and(|(shown, at)| *shown == state || !is_terminal && at.elapsed() < LOG_GAP)
        {
            return;
        }
        if is_terminal {
            write!(std::io::stderr(), "\r\x1b[K{}", escaped(&state)).ok();
        } else {
            note(&state);
        }
        self.0 = Some((state, Instant::now()));
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.0.is_some() && std::io::stderr().is_terminal() {
            write!(std::io::stderr(), "\r\x1b[K").ok();
        }
    }
}

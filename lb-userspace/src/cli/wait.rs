//! `--wait`: follows a backend until it has drained, or takes flows.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use lb_model::api::{BackendState, DrainingBackend, FleetStatus, Status, StatusQuery};
use lb_model::problem::{Kind, Problem, count, escaped};

use crate::client::Client;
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

enum Progress {
    Waiting(String),
    Done(String),
}

impl Goal {
    /// `awaited` has the other nodes that were not done at the last look, by id.
    fn judge(self, status: &Status, awaited: &mut BTreeMap<String, String>) -> Result<Progress, Problem> {
        let backends: Vec<_> = status.services.iter().flat_map(|service| &service.backends).collect();
        let undone = |what| {
            Problem::new(format!("the backend was {what} while this waited"))
                .help("`lb status` shows its state")
        };
        if self == Self::Drained {
            if backends.iter().any(|backend| backend.state != BackendState::Draining) {
                return Err(undone("enabled"));
            }
            // As while a restarted daemon still has the table from before the drain.
            if backends.iter().any(|backend| backend.slots > 0) {
                return Ok(Progress::Waiting("it still gets new flows".into()));
            }
            let (mut live, mut idle) = backends
                .iter()
                .fold((0_u32, 0_u32), |(live, idle), it| (live + it.flows, idle + it.idle_flows));

            let nodes = status
                .fleet
                .iter()
                .flat_map(|fleet| fleet.nodes.iter().flatten().map(move |node| (node, fleet)));
            let others: Vec<_> = nodes.filter(|(node, fleet)| node.id != fleet.node).collect();
            if let Some((_, name)) =
                awaited.iter().find(|(id, _)| others.iter().all(|(node, _)| node.id != **id))
            {
                return Err(Problem::new(format!(
                    "node {name} left the fleet before it had drained the backend"
                ))
                .because("if it is only cut off from etcd, it still sends flows there")
                .help("make sure that it gets no traffic, then run this again"));
            }
            awaited.clear();
            let mut behind = None;
            for (node, fleet) in others {
                let name = node.state.name.escape_debug().to_string();
                if node.state.revision < fleet.revision {
                    behind = Some(format!("node {name} has not applied the change"));
                    awaited.insert(node.id.clone(), name.clone());
                }
                let is_meant = |it: &&DrainingBackend| {
                    let services = status.services.iter().filter(|service| service.name == it.service);
                    services
                        .flat_map(|service| &service.backends)
                        .any(|backend| backend.backend() == it.backend)
                };
                for there in node.state.draining.iter().filter(is_meant) {
                    awaited.extend((there.flows > 0).then(|| (node.id.clone(), name.clone())));
                    (live, idle) = (live.saturating_add(there.flows), idle.saturating_add(there.idle_flows));
                }
            }
            if let Some(behind) = behind {
                return Ok(Progress::Waiting(behind));
            }
            return Ok(match (live, idle) {
                (0, 0) => Progress::Done("drained: no flows are left".into()),
                (0, _) => Progress::Done(format!(
                    "drained: no live flows are left, and {idle} silent past idle_timeout"
                )),
                _ => Progress::Waiting(format!("{} left", count(live, "live flow"))),
            });
        }
        if backends.is_empty() || backends.iter().all(|backend| backend.state == BackendState::Draining) {
            return Err(undone("drained or removed"));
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
    (started, timeout): (Instant, Option<Duration>),
) -> Result<(), Problem> {
    let mut line = ProgressLine::default();
    let (mut answered, mut awaited) = (Instant::now(), BTreeMap::new());
    loop {
        let asked = Instant::now();
        let state = match client.status(query) {
            Ok(mut status) => {
                answered = Instant::now();
                let progress = match ask_fleet(goal, client, &mut status) {
                    Ok(()) => goal.judge(&status, &mut awaited)?,
                    Err(problem) => {
                        Progress::Waiting(format!("cannot count the other nodes' flows: {}", problem.error))
                    }
                };
                match progress {
                    Progress::Waiting(state) => state,
                    Progress::Done(state) => {
                        drop(line);
                        note(state);
                        return Ok(());
                    }
                }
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

//! Follows a backend by asking the daemon.

use std::time::{Duration, Instant};

use lb_model::api::{BackendState, DrainingBackend, FleetStatus, Status, StatusQuery};
use lb_model::change::Change;
use lb_model::config::{BackendSelector, Vip};
use lb_model::problem::Problem;

use super::left::{Awaited, Left};
use super::{Goal, Progress, poll, undone, unlisted, weightless};
use crate::client::Client;

impl Goal {
    /// `awaited` has the other nodes that were not done at the last look, by id.
    fn judge(self, status: &Status, query: &StatusQuery, awaited: &mut Awaited) -> Result<Progress, Problem> {
        let backends: Vec<_> = status.services.iter().flat_map(|service| &service.backends).collect();
        if self == Self::Drained {
            if backends.iter().any(|backend| backend.state != BackendState::Draining) {
                return Err(undone("enabled"));
            }
            return drain_progress(status, query, awaited);
        }
        if backends.is_empty() {
            return Err(unlisted());
        }
        if backends.iter().all(|backend| backend.state == BackendState::Draining) {
            return Err(undone("drained or deleted"));
        }
        if backends.iter().any(|backend| backend.weight.0 == 0) {
            return Err(weightless());
        }
        let mut active = backends.iter().filter(|backend| backend.state == BackendState::Active);
        let obstacle = active.find_map(|backend| {
            let unproven = backend.awaits_check.then(|| "waiting for it to pass a new health check".into());
            backend.reason.clone().or_else(|| backend.failure.clone()).or(unproven)
        });
        Ok(obstacle.map_or_else(|| Progress::Done("taking flows".into()), Progress::Waiting))
    }
}

/// `status` has only the backends that are waited for.
fn drain_progress(status: &Status, query: &StatusQuery, awaited: &mut Awaited) -> Result<Progress, Problem> {
    let mut left = Left::default();
    for backend in status.services.iter().flat_map(|service| &service.backends) {
        // As while a restarted daemon still has the table from before the drain.
        if backend.slots > 0 {
            return Ok(Progress::Waiting("it still gets new flows".into()));
        }
        left.add(backend.flows, backend.idle_flows, backend.remembered_clients, backend.untracked_flows);
        left.closed = left.closed.saturating_add(backend.closed_flows);
        if backend.drain_timed_out {
            left.ended_by =
                Some(if backend.deadline_seconds == Some(0) { "the deadline" } else { "drain_timeout" });
        }
    }
    let Some(fleet) = &status.fleet else { return Ok(left.progress()) };
    let others: Vec<_> = fleet.nodes.iter().flatten().filter(|node| node.id != fleet.node).collect();
    // A deleted backend may have gone from this node already, and not from the others.
    let is_meant = |it: &DrainingBackend| {
        let is_named = |selector: &str| selector == it.service.as_str() || selector.parse::<Vip>().is_ok();
        let is_of_service = match &status.services[..] {
            [] => query.service.as_deref().is_none_or(is_named),
            services => query.service.is_none() || services.iter().any(|service| service.name == it.service),
        };
        is_of_service
            && query
                .backend
                .as_ref()
                .and_then(BackendSelector::address)
                .is_some_and(|backend| backend.covers(it.backend))
    };
    left.with_nodes(&others, (fleet.revision, status.sync.is_some()), is_meant, awaited)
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
    (query, selector, changes): (StatusQuery, &BackendSelector, &[Change]),
    limit: (Instant, Option<Duration>),
) -> Result<(), Problem> {
    // A name may go while this waits, as with a backend that is deleted. So it follows the addresses that the name had.
    let each = |it: &Change| {
        Some(StatusQuery {
            service: Some(it.service.as_ref()?.to_string()),
            backend: Some(it.backend?.into()),
        })
    };
    let queries = match selector {
        BackendSelector::Address(_) => vec![StatusQuery { backend: Some(selector.clone()), ..query }],
        BackendSelector::Name(_) => changes.iter().filter_map(each).collect(),
    };
    queries.iter().try_for_each(|query| {
        let service = query.service.as_deref().filter(|_| queries.len() > 1);
        follow(goal, client, (query, service), limit)
    })
}

/// `label` is the service to name in each line, where several are followed in turn.
fn follow(
    goal: Goal,
    client: &Client,
    (query, label): (&StatusQuery, Option<&str>),
    limit: (Instant, Option<Duration>),
) -> Result<(), Problem> {
    let mut awaited = Awaited::new();
    let prefix = label.map(|service| format!("service {service}: ")).unwrap_or_default();
    let judge = |mut status| {
        let progress = match ask_fleet(goal, client, &mut status) {
            Ok(()) => goal.judge(&status, query, &mut awaited)?,
            Err(problem) => {
                Progress::Waiting(format!("cannot count the other nodes' flows: {}", problem.error))
            }
        };
        Ok(match progress {
            Progress::Waiting(state) => Progress::Waiting(format!("{prefix}{state}")),
            Progress::Done(state) => Progress::Done(format!("{prefix}{state}")),
        })
    };
    poll(|| client.status(query), judge, limit)
}

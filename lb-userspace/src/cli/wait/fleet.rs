//! Follows a backend with no daemon, by what the nodes report to etcd.

use std::time::{Duration, Instant};

use lb_model::api::{DrainingBackend, FleetNode};
use lb_model::change::Change;
use lb_model::config::{Backend, BackendAddress, ServiceName};
use lb_model::problem::{Problem, count};

use super::left::{Awaited, Left};
use super::{Goal, Progress, poll, undone, unlisted, weightless};
use crate::cli::route::{Fleet, FleetState};

/// `changes` name the backends.
pub fn in_fleet(
    goal: Goal,
    fleet: &Fleet,
    changes: &[Change],
    limit: (Instant, Option<Duration>),
) -> Result<(), Problem> {
    let meant: Vec<_> = changes.iter().filter_map(|it| it.service.as_ref().zip(it.backend)).collect();
    let mut awaited = Awaited::new();
    let judge = |state: Result<FleetState, Problem>| match state {
        // The nodes forward on without etcd, and so the wait goes on too.
        Err(problem) => Ok(Progress::Waiting(format!("cannot ask the nodes: {}", problem.with_cause()))),
        Ok(state) if state.nodes.is_empty() && awaited.is_empty() => Err(Problem::new(
            "the change is stored, but no node reports to this etcd, so none has applied it",
        )
        .help("give the --etcd and --etcd-prefix that the nodes have, or start one")),
        Ok(state) if goal == Goal::Drained => drained(&state, &meant, &mut awaited),
        Ok(state) => serving(&state, &meant),
    };
    poll(|| Ok(fleet.state()), judge, limit)
}

type Meant<'a> = [(&'a ServiceName, BackendAddress)];

fn backends<'a>(state: &'a FleetState, meant: &'a Meant) -> impl Iterator<Item = &'a Backend> {
    meant.iter().filter_map(|(service, address)| state.desired.config.service(service)?.backend(*address))
}

fn drained(state: &FleetState, meant: &Meant, awaited: &mut Awaited) -> Result<Progress, Problem> {
    if backends(state, meant).any(|backend| !backend.drain) {
        return Err(undone("enabled"));
    }
    // By its address alone, since a push may rename its service.
    let is_meant = |it: &DrainingBackend| {
        let is_gone = |service| state.desired.config.service(service).is_none();
        meant
            .iter()
            .any(|&(service, address)| address == it.backend && (*service == it.service || is_gone(service)))
    };
    let nodes: Vec<_> = state.nodes.iter().collect();
    let are_copies = nodes.iter().all(|node| node.state.syncs_flows);
    Left::default().with_nodes(&nodes, (state.revision, are_copies), is_meant, awaited)
}

fn serving(state: &FleetState, meant: &Meant) -> Result<Progress, Problem> {
    let all: Vec<_> = backends(state, meant).collect();
    if all.is_empty() {
        // A node that is cut off may be the only one that has discovered it.
        let absent = state.nodes.iter().find(|node| node.cut_off);
        return absent.map(|node| Progress::Waiting(node.absence())).ok_or_else(unlisted);
    } else if all.iter().any(|backend| backend.drain) {
        return Err(undone("drained"));
    } else if all.iter().any(|backend| backend.weight.0 == 0) {
        return Err(weightless());
    }
    for node in &state.nodes {
        if let Some(obstacle) = obstacle(node, state, meant)? {
            return Ok(Progress::Waiting(obstacle));
        }
    }
    Ok(Progress::Done(format!("healthy on {}", count(state.nodes.len(), "node"))))
}

fn obstacle(node: &FleetNode, state: &FleetState, meant: &Meant) -> Result<Option<String>, Problem> {
    let name = node.name();
    if node.cut_off {
        return Ok(Some(node.absence()));
    } else if node.state.revision < state.revision {
        return Ok(Some(format!("waiting for node {name} to apply the change")));
    }
    let pools = node.pools.as_ref().ok_or_else(|| {
        Problem::new(format!("the backend is enabled, but node {name} does not report its health"))
            .because("it runs an earlier release, or its report is too large for etcd")
            .help("run this on that node, without --etcd")
    })?;
    let is_unknown = |&(service, address): &(&ServiceName, BackendAddress)| {
        let backend = state.desired.config.service(service).and_then(|it| it.backend(address));
        backend.is_some_and(|it| it.discovered)
            && !pools.get(service).is_some_and(|it| it.discovered.iter().any(|it| it.ip == address.ip))
    };
    if meant.iter().any(is_unknown) {
        return Ok(Some(format!("node {name} has not yet discovered it")));
    }
    let is_unusable = meant
        .iter()
        .any(|(service, address)| pools.get(service).is_some_and(|it| it.unusable.contains(address)));
    Ok(is_unusable.then(|| format!("it has not yet passed its checks on node {name}")))
}

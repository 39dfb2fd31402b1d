//! Edits for a client that has etcd and no daemon. The nodes' reports stand in for what a daemon has observed.

use std::sync::Arc;

use super::Shared;
use crate::api::{BackendVerb, Edit, FleetNode, PoolReports};
use crate::config::Config;
use crate::desired::Desired;
use crate::discovery::{DnsPools, Found};
use crate::edit::{self, FlowCount, Flows};
use crate::hop::Reach;
use crate::plan::{Health, Pools};
use crate::problem::{Kind, Problem};
use crate::sharing::{self, Proposal};
use crate::state::State;
use crate::time::Now;

/// The fleet's pools, with every backend that any node has discovered.
pub fn desired(read: &Arc<Shared>, nodes: &[FleetNode]) -> Result<Desired, Problem> {
    if read.is_void() {
        return Err(Problem::new("etcd has no services under this prefix")
            .help("give the --etcd-prefix that the nodes have; a new fleet starts with `lb config push FILE --etcd URL`"));
    }
    let (file, mut dns) = (read.file()?, DnsPools::default());
    for service in file.services.iter().filter(|it| it.discover.is_some()) {
        let reports = nodes.iter().filter_map(|node| node.pools.as_ref()?.get(&service.name));
        dns.set(service, reports.flat_map(|it| &it.discovered).copied().collect());
    }
    let own = Config { capacity: file.capacity, ..Config::default() };
    Desired::of_fleet(&own, &Found { dns: Arc::new(dns), ..Found::default() }, Arc::clone(read))
}

/// As one node sees the backends.
fn state(desired: &Desired, nodes: &[FleetNode], reports: &PoolReports, now: Now) -> Result<State, Problem> {
    let mut state = State::new(desired.clone(), &Pools::default(), now)?;
    // A backend that was deleted, or has left DNS, stays on a node while it has flows there.
    for it in nodes.iter().flat_map(|node| &node.state.draining) {
        state.pools.add_leaving(&it.service, it.backend, now.instant);
    }
    for pool in state.pools.change(|_| true) {
        let unusable = reports.get(&pool.service.name).map_or(&[][..], |it| &it.unusable);
        for member in &mut pool.members {
            member.reach = Reach::Inherited;
            member.health =
                if unusable.contains(&member.backend.address) { Health::Down } else { Health::Up };
        }
    }
    Ok(state)
}

/// Nodes report only the flows of backends that drain. Any other backend that is removed stays until its flows end.
fn flows(state: &State, nodes: &[FleetNode]) -> Flows {
    let mut flows = Flows::default();
    for it in nodes.iter().flat_map(|node| &node.state.draining) {
        if let Some(pool) = state.pools.iter().find(|pool| pool.service.name == it.service) {
            let count: &mut FlowCount = flows.entry((pool.key, it.backend)).or_default();
            count.live = count.live.saturating_add(it.flows);
            count.idle = count.idle.saturating_add(it.idle_flows);
            count.untracked = count.untracked.max(it.untracked_flows);
        }
    }
    flows
}

/// It is refused if any node would refuse it for the health that it sees.
pub fn propose(read: &Arc<Shared>, nodes: &[FleetNode], edit: &Edit, now: Now) -> Result<Proposal, Problem> {
    let desired = desired(read, nodes)?;
    let apply = |reports: &PoolReports| {
        let state = state(&desired, nodes, reports, now)?;
        let flows = matches!(edit, Edit::Backend(..)).then(|| flows(&state, nodes));
        let edited = edit::apply(&state, edit, flows.as_ref(), now)?;
        Ok::<_, Problem>(sharing::edit(&state, read, edited, now))
    };
    let is_blind = nodes.iter().all(|node| node.pools.is_none())
        && desired.config.services.iter().any(|it| it.discover.is_some());
    let mut proposal = apply(&PoolReports::new()).map_err(|problem| match problem.kind {
        Kind::NotFound if is_blind && matches!(edit, Edit::Backend(..)) => problem
            .because("no node reports to this etcd, so the backends from DNS are unknown")
            .help("start a node, or give the --etcd and --etcd-prefix that the nodes have"),
        _ => problem,
    })?;
    let Edit::Backend(verb @ (BackendVerb::Drain | BackendVerb::Remove), request) = edit else {
        return Ok(proposal);
    };
    for node in nodes {
        match &node.pools {
            // A wait says as much itself.
            _ if node.cut_off => proposal.receipt.warnings.extend((!request.wait).then(|| node.absence())),
            _ if *verb != BackendVerb::Drain || request.force => {}
            Some(reports) => {
                _ = apply(reports).map_err(|problem| problem.at(format!("on node {}", node.name())))?;
            }
            None => proposal.receipt.warnings.push(format!(
                "node {} does not report its backends' health, so all count as up",
                node.name()
            )),
        }
    }
    Ok(proposal)
}

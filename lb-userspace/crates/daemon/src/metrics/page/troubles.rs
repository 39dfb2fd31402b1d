//! Decides what the status page calls a trouble, and how grave it is.

use lb_model::api::{BackendState, BackendStatus, ServiceStatus, Status};
use lb_model::plan::Health;
use lb_model::problem::count;
use lb_model::readiness::Cause;
use serde::Serialize;

/// More than these are only counted.
const SERVICES_NAMED: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    /// Traffic flows, and something needs a look.
    Warning,
    /// Traffic is lost.
    Failure,
}

#[derive(Serialize)]
pub struct Trouble {
    pub level: Level,
    pub text: String,
}

/// Why it is down, or why some clients cannot use it.
pub fn of_backend(backend: &BackendStatus) -> Option<String> {
    let lacks_hop = backend.next_hop.is_none() && backend.health != Health::Pending;
    let is_out = backend.health == Health::Down || lacks_hop;
    let failure = is_out
        .then(|| backend.failure.clone().or(backend.reason.clone()).unwrap_or_else(|| "it is down".into()));
    let silence = backend.is_unanswering().then(|| "it answers no connection through NAT".into());
    failure.or(silence).or(backend.failing_handshakes.map(|it| it.to_string())).or(backend.warning.clone())
}

pub fn of_service(service: &ServiceStatus) -> Option<Trouble> {
    let active = service.backends.iter().filter(|it| it.state == BackendState::Active);
    let troubled = active.filter_map(of_backend).count();
    let (level, text) = match &service.obstacle {
        Some(obstacle) if obstacle.cause != Cause::Drained => {
            (Level::Failure, format!("not serving: {obstacle}"))
        }
        _ if service.is_full() => (Level::Failure, "every backend is at its max_flows".into()),
        _ if service.trying_all => {
            (Level::Failure, "all backends are down, so new flows try them all".into())
        }
        _ if service.on_backups => (Level::Warning, "its backups take the new flows".into()),
        _ if troubled > 0 => (Level::Warning, format!("{} in trouble", count(troubled, "backend"))),
        _ if service.discovery.as_ref().is_some_and(|it| it.error.is_some()) => {
            (Level::Warning, "DNS gives no answer, so its last backends stay".into())
        }
        _ => return None,
    };
    Some(Trouble { level, text })
}

/// The errors of etcd and Kubernetes may name a user, so they are left to `lb status`.
pub fn of_node(status: &Status, is_stuck: bool, losses: &[String]) -> Vec<Trouble> {
    let mut troubles = Vec::new();
    let mut add =
        |holds: bool, level, text: &str| troubles.extend(holds.then(|| Trouble { level, text: text.into() }));
    add(is_stuck, Level::Failure, "The daemon is stuck, so backends that fail are not taken out");
    losses.iter().for_each(|loss| add(true, Level::Failure, loss));
    if let Some(obstacle) = &status.obstacle {
        let level = if obstacle.cause == Cause::Drained { Level::Warning } else { Level::Failure };
        add(true, level, &format!("This node is not serving: {obstacle}"));
    }
    let troubled: Vec<_> =
        status.services.iter().filter_map(|it| Some((&it.name, of_service(it)?))).collect();
    for (level, state) in [(Level::Failure, "losing traffic"), (Level::Warning, "with a warning")] {
        let services: Vec<_> = troubled.iter().filter(|(_, trouble)| trouble.level == level).collect();
        if services.len() > SERVICES_NAMED {
            add(true, level, &format!("{} {state}", count(services.len(), "service")));
        } else {
            services
                .iter()
                .for_each(|(name, trouble)| add(true, level, &format!("Service {name}: {}", trouble.text)));
        }
    }
    let mut warn = |holds: bool, text: &str| add(holds, Level::Warning, text);
    for it in &status.interfaces {
        warn(
            !it.up || it.xdp_mode.is_none(),
            &format!("Interface {} is down, or lacks the program", it.name),
        );
    }
    for peer in &status.peers {
        warn(
            peer.sync.as_ref().is_some_and(|it| it.shortfall().is_some()),
            &format!("Peer {} is not in sync", peer.address),
        );
    }
    warn(status.fleet.as_ref().is_some_and(|it| it.error.is_some()), "This node is not following etcd");
    if let Some(cluster) = &status.kubernetes {
        warn(cluster.error.is_some(), "This node is not following its Kubernetes cluster");
        warn(cluster.leader_error.is_some(), "This node cannot give out addresses in its Kubernetes cluster");
        warn(
            !cluster.problems.is_empty(),
            &format!("{} not served as asked", count(cluster.problems.len(), "Kubernetes Service")),
        );
    }
    warn(status.flow_table.used > status.flow_table.max_flows.into(), "The flow table is full");
    warn(status.store_error.is_some(), "The state directory cannot be written");
    warn(status.events_error.is_some(), "The latest events are not stored, so a restart would lose them");
    troubles.sort_by_key(|it| std::cmp::Reverse(it.level));
    troubles
}

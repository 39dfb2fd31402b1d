//! Findings about a running daemon's pools as a whole: backups in use, full backends, replies that bypass NAT, and peers.

use lb_common::persistence::MAX_CLIENTS;
use lb_host::nic::finding::Finding;
use lb_model::api::{BackendStatus, ServiceStatus, Status};
use lb_model::config::{BackendAddress, Mode};

pub fn examine(status: &Status) -> Vec<Finding> {
    let of_service =
        |service| [on_backups(service), full(service), bypassed(service), unanswered_udp(service)];
    let services = status.services.iter().flat_map(of_service);
    services.chain([silent_peers(status), crowded_clients(status)]).flatten().collect()
}

fn on_backups(service: &ServiceStatus) -> Option<Finding> {
    if !service.on_backups {
        return None;
    }
    let finding = Finding::warning("pool", format!("service {} runs on its backups", service.name))
        .because(format!("fewer than {} of its other backends can take flows", service.min_backends));
    Some(finding.help("repair or enable those; new flows return to them by themselves"))
}

fn full(service: &ServiceStatus) -> Option<Finding> {
    if !service.is_full() {
        return None;
    }
    let finding = Finding::fault("pool", format!("service {} turns new flows away", service.name))
        .because("each backend that could take them has reached its max_flows");
    Some(finding.help("add a backend, or raise the limits"))
}

fn bypassed(service: &ServiceStatus) -> Option<Finding> {
    let suspects = || service.backends.iter().filter(|it| service.mode == Mode::Nat && it.is_unanswering());
    let (first, backends): (_, Vec<BackendAddress>) =
        (suspects().next()?, suspects().map(BackendStatus::backend).collect());
    let rest = if backends.len() > 1 { format!(" and {} more", backends.len() - 1) } else { String::new() };
    let what =
        format!("service {}, {}{rest}: no reply comes back through this balancer", service.name, backends[0]);
    let finding = Finding::fault("nat_replies", what).because(format!(
        "{} recent connections got no answer, and none got one; mode \"nat\" must translate each reply",
        first.unanswered_flows
    ));
    let finding = Finding { backends, ..finding };
    let help = "route its replies through the balancer; for clients in the backend's own subnet, use mode \"fullnat\"";
    Some(match first.next_hop.as_ref().filter(|hop| hop.gateway.is_none()).and_then(|hop| hop.source) {
        Some(own) => finding.help(help).fix_on_backends(format!("ip route replace default via {own}")),
        None => finding.help(help),
    })
}

/// Only a warning, since some protocols have no replies.
fn unanswered_udp(service: &ServiceStatus) -> Option<Finding> {
    let is_silent =
        |it: &&BackendStatus| service.mode == Mode::Nat && it.udp_flows >= 3 && it.answered_udp_flows == 0;
    let backend = service.backends.iter().find(is_silent)?;
    let what = format!(
        "service {}, {}: no UDP reply comes back through this balancer",
        service.name,
        backend.backend()
    );
    let finding = Finding::warning("nat_replies", what).because(format!(
        "none of its {} UDP flows got one; mode \"nat\" must translate each reply",
        backend.udp_flows
    ));
    Some(finding.help("if the protocol has replies, route the backend's through the balancer"))
}

fn silent_peers(status: &Status) -> Option<Finding> {
    let has_own_host =
        |service: &&ServiceStatus| service.mode == Mode::L2 && service.backends.iter().any(|it| it.own_host);
    let service = status.services.iter().find(has_own_host)?;
    let peer = status.peers.iter().find(|peer| peer.mac.is_none())?;
    let finding =
        Finding::warning("peers", format!("peer {} does not answer on any of our links", peer.address))
            .because(format!(
                "what it forwards to this host in service {} is known by its MAC address",
                service.name
            ));
    Some(finding.help("if it is up, check the address in `peers`"))
}

fn crowded_clients(status: &Status) -> Option<Finding> {
    let remembered = status.remembered_clients.filter(|&it| it > MAX_CLIENTS)?;
    let finding = Finding::warning(
        "persistence",
        format!("{remembered} clients are remembered, so new ones may not be"),
    );
    Some(finding.help("shorten the persistence, or remember clients by a prefix"))
}

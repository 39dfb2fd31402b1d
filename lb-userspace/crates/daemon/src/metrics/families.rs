//! The metrics. Their names and labels may be added to, and never change or go.

use lb_model::api::{FleetStatus, KernelPart, ServiceStatus, Status};

use super::text::{Labels, Text};
use crate::view::View;

/// Every service has this series of drops from its start.
const NO_BACKEND: &str = "no_backend";

fn label(name: &str, value: impl std::fmt::Display) -> Labels {
    Labels::default().and(name, value)
}

fn interfaces(text: &mut Text, status: &Status) {
    let (mut up, mut failures) = (Vec::new(), Vec::new());
    for it in &status.interfaces {
        let named = || label("interface", &it.name);
        let mode = it.xdp_mode.map_or_else(|| "none".to_owned(), |mode| mode.to_string());
        up.push((named().and("xdp_mode", mode), u64::from(it.up && it.xdp_mode.is_some())));
        failures.push((named().and("kind", "transmit"), it.send_failures.transmit));
        failures.push((named().and("kind", "redirect"), it.send_failures.redirect));
    }
    text.family(
        "interface_up",
        "1 if the interface is up and has the program.",
        up.iter().map(|(labels, value)| (labels, *value)),
    );
    text.family(
        "interface_send_failures_total",
        "Forwarded frames that a driver failed to send or redirect, as far as the kernel tells.",
        failures.iter().map(|(labels, value)| (labels, *value)),
    );
}

fn readiness(text: &mut Text, status: &Status) {
    text.single("serving", "1 if this node should get traffic, as /readyz says.", status.obstacle.is_none());
    let services: Vec<_> =
        status.services.iter().map(|it| (label("service", &it.name), &it.obstacle)).collect();
    text.family(
        "service_serving",
        "1 if this node should get new flows of the service.",
        services.iter().map(|(labels, obstacle)| (labels, obstacle.is_none().into())),
    );
    let causes: Vec<_> = services
        .into_iter()
        .filter_map(|(labels, obstacle)| Some(labels.and("cause", obstacle.as_ref()?.cause)))
        .collect();
    text.family(
        "service_obstacle",
        "1, labelled with why the service is not served.",
        causes.iter().map(|it| (it, 1)),
    );
}

/// A series appears with its first drop, since all of them would be 16 for each service.
fn service_drops(text: &mut Text, status: &Status) {
    let of_service = |it: &ServiceStatus| -> Vec<_> {
        let always = (!it.drops.contains_key(NO_BACKEND)).then_some((NO_BACKEND, 0));
        let drops = it.drops.iter().map(|(reason, &count)| (reason.as_str(), count)).chain(always);
        drops.map(|(reason, count)| (label("service", &it.name).and("reason", reason), count)).collect()
    };
    let drops: Vec<_> = status.services.iter().flat_map(of_service).collect();
    text.family(
        "service_drops_total",
        "Packets for the service that were dropped.",
        drops.iter().map(|(labels, count)| (labels, *count)),
    );
}

fn fleet(text: &mut Text, fleet: &FleetStatus) {
    text.single(
        "fleet_revision",
        "The revision of the fleet's pools that this node serves.",
        fleet.revision as u64,
    );
    text.single(
        "fleet_following",
        "1 if this node reaches etcd and has applied its pools.",
        fleet.error.is_none(),
    );
    text.single(
        "fleet_conflict",
        "1 if this node refuses etcd's pools because they lack changes that it has.",
        fleet.conflict.is_some(),
    );
}

pub fn render(status: &Status, view: &View) -> String {
    let mut text = Text::default();
    let mut labelled = |name, help, samples: Vec<(Labels, u64)>| {
        text.family(name, help, samples.iter().map(|(labels, value)| (labels, *value)));
    };
    labelled(
        "build_info",
        "1, labelled with the daemon's version.",
        vec![(label("version", &status.version), 1)],
    );
    let repairs = KernelPart::ALL.map(|part| {
        (label("part", part), status.repairs.iter().find(|it| it.part == part).map_or(0, |it| it.count))
    });
    labelled(
        "repairs_total",
        "Times that something else had undone what lb set up in the kernel.",
        repairs.into(),
    );
    let drops = status.drops.iter().map(|(reason, &count)| (label("reason", reason), count));
    labelled("drops_total", "Packets for a VIP that were dropped.", drops.collect());
    let services = status.services.iter().map(|service| {
        (label("service", &service.name), service.backends.iter().filter(|it| it.slots > 0).count() as u64)
    });
    labelled("service_usable_backends", "Backends of the service that take new flows.", services.collect());

    let on_backups = status.services.iter().map(|it| (label("service", &it.name), it.on_backups.into()));
    labelled("service_on_backups", "1 while the service's backups take its new flows.", on_backups.collect());
    if !status.peers.is_empty() {
        let peers = status.peers.iter().map(|it| (label("peer", it.address), it.mac.is_some().into()));
        labelled("peer_on_link", "1 if the peer answers on one of this node's links.", peers.collect());
    }

    interfaces(&mut text, status);
    readiness(&mut text, status);
    super::access::render(&mut text, status);
    super::discovery::render(&mut text, status);
    super::sync::render(&mut text, status);

    service_drops(&mut text, status);
    super::backends::render(&mut text, status, view);

    let table = &status.flow_table;
    text.single(
        "ready",
        "1 once packets are forwarded and every backend has its first result.",
        status.ready,
    );
    text.single("node_drained", "1 after lb node drain.", status.drained);
    text.single(
        "state_saved",
        "1 if the state directory holds what the daemon serves.",
        status.store_error.is_none(),
    );
    text.single(
        "events_saved",
        "1 if the state directory has the latest events.",
        status.events_error.is_none(),
    );
    text.single(
        "log_dropped_lines_total",
        "Lines of the log that were dropped because stderr was not being read.",
        crate::log::dropped_lines(),
    );
    text.single("flow_table_max_flows", "The flows that the flow table is sized for.", table.max_flows);
    text.single("flow_table_entries", "Entries that the flow table has.", table.entries);
    text.single("flow_table_used_entries", "Entries of the flow table that are in use.", table.used);
    text.single(
        "untracked_packets_total",
        "Packets whose flow found no room in the flow table.",
        table.untracked,
    );
    text.single("skipped_syns_total", "SYNs that skipped the flow table during a flood.", table.skipped_syns);
    if let Some(nat) = &status.nat_table {
        text.single("nat_table_records", "Records that the NAT table has.", nat.records);
        text.single(
            "nat_table_used_records",
            "Records of the NAT table that flows and held ports use.",
            nat.used,
        );
        text.single(
            "nat_shares_ports",
            "1 if NAT uses ports that the host's own connections may get.",
            nat.shares_ports,
        );
    }
    if let Some(programs) = &status.programs {
        super::programs::render(&mut text, programs);
    }
    if let Some(routes) = &status.routes {
        text.single("announced_routes", "VIPs that this node has a route to.", routes.len() as u64);
    }
    if let Some(status) = &status.fleet {
        fleet(&mut text, status);
    }
    text.histograms(
        "table_build_duration_seconds",
        "The time that building a lookup table takes.",
        [(Labels::default(), &view.build_times)],
    );
    text.0
}

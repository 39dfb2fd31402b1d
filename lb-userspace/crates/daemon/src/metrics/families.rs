//! The metrics. Their names and labels may be added to, and never change or go.

use lb_dataplane::Histogram;
use lb_model::api::{BackendState, BackendStatus, FleetStatus, KernelPart, Status};
use lb_model::edit::Untracked;
use lb_model::plan::Health;

use super::text::{Labels, Text};

type OfBackend = (&'static str, &'static str, fn(&BackendStatus) -> u64);

const OF_BACKENDS: &[OfBackend] = &[
    ("backend_packets_total", "Packets sent to the backend.", |it| it.packets),
    ("backend_bytes_total", "Bytes of clients' IP packets sent to the backend.", |it| it.bytes),
    ("backend_new_flows_total", "Flows that began with the backend.", |it| it.new_flows),
    ("backend_flows", "Live flows of the backend.", |it| it.flows.into()),
    ("backend_idle_flows", "Flows of the backend that are silent past idle_timeout.", |it| {
        it.idle_flows.into()
    }),
    ("backend_open_flows", "Live flows of the backend that have not been closed.", |it| it.open_flows.into()),
    ("backend_max_flows", "The backend's max_flows, or 0.", |it| it.max_flows.unwrap_or(0).into()),
    ("backend_remembered_clients", "Clients that persistence returns to the backend.", |it| {
        it.remembered_clients.into()
    }),
    ("backend_unanswering", "1 while no connection through NAT gets the backend's answer.", |it| {
        it.is_unanswering().into()
    }),
    ("backend_backup", "1 if the backend is a backup.", |it| it.backup.into()),
    ("backend_untracked", "1 if the backend may have live flows that the flow table lacks.", |it| {
        (it.untracked_flows == Untracked::Live).into()
    }),
    ("backend_draining_seconds", "How long the backend has been draining, or 0.", |it| {
        it.draining_seconds.unwrap_or(0)
    }),
    ("backend_slots", "Slots of the lookup table that the backend owns.", |it| it.slots.into()),
    ("backend_weight", "The backend's weight.", |it| it.weight.0.into()),
    ("backend_up", "1 if the backend has a next hop, and passes its checks or has none.", |it| {
        (matches!(it.health, Health::Up | Health::Unchecked) && it.next_hop.is_some()).into()
    }),
    (
        "backend_route_warnings",
        "Warnings about the route to the backend, as of a gateway that is lost.",
        |it| it.next_hop.as_ref().map_or(0, |hop| hop.caveats.len() as u64),
    ),
    ("backend_handshakes_failing", "1 while its handshakes do not finish, and its peers' do.", |it| {
        it.failing_handshakes.is_some().into()
    }),
    ("backend_draining", "1 if the backend is draining.", |it| (it.state == BackendState::Draining).into()),
];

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

pub fn render(status: &Status, build_times: &Histogram) -> String {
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

    let backends = status.services.iter().flat_map(|service| {
        service.backends.iter().map(|it| (label("service", &service.name).and("backend", it.backend()), it))
    });
    let backends: Vec<_> = backends.collect();
    for (name, help, value) in OF_BACKENDS {
        text.family(name, help, backends.iter().map(|(labels, backend)| (labels, value(backend))));
    }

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
    text.histogram(
        "table_build_duration_seconds",
        "The time that building a lookup table takes.",
        build_times,
    );
    text.0
}

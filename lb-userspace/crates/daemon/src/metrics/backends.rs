//! The metrics of each backend, and of the checks.

use lb_model::api::{BackendState, BackendStatus, Status};
use lb_model::edit::Untracked;
use lb_model::plan::Health;

use super::text::{Labels, Text};
use crate::view::View;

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

pub fn render(text: &mut Text, status: &Status, view: &View) {
    let backends = status.services.iter().flat_map(|service| {
        service
            .backends
            .iter()
            .map(|it| (Labels::default().and("service", &service.name).and("backend", it.backend()), it))
    });
    let backends: Vec<_> = backends.collect();
    for (name, help, value) in OF_BACKENDS {
        text.family(name, help, backends.iter().map(|(labels, backend)| (labels, value(backend))));
    }
    let named: Vec<_> = backends
        .iter()
        .filter_map(|(labels, it)| Some(labels.clone().and("name", it.name.as_ref()?)))
        .collect();
    text.family(
        "backend_info",
        "1, labelled with the backend's name, if it has one.",
        named.iter().map(|it| (it, 1)),
    );
    let deadlines = backends.iter().filter_map(|(labels, it)| Some((labels, it.deadline_seconds?)));
    text.family(
        "backend_drain_deadline_seconds",
        "The time until the deadline of the backend's drain.",
        deadlines,
    );

    let checked = || backends.iter().filter(|(_, it)| it.health != Health::Unchecked);
    let results = checked().flat_map(|(labels, it)| {
        [("passed", it.checks_passed), ("failed", it.checks_failed)]
            .map(|(result, count)| (labels.clone().and("result", result), count))
    });
    let results: Vec<_> = results.collect();
    text.family(
        "backend_checks_total",
        "Attempts of the backend's checks.",
        results.iter().map(|(labels, count)| (labels, *count)),
    );
    let latencies = checked().filter_map(|(labels, it)| Some((labels, it.check_seconds?)));
    text.fractions(
        "backend_check_seconds",
        "How long the last attempt of the backend's slowest check took.",
        latencies,
    );
    let times = view.check_times.lock().clone();
    let by_kind = times.iter().map(|(kind, histogram)| (Labels::default().and("kind", kind), histogram));
    text.histograms("check_duration_seconds", "How long the attempts of all checks take.", by_kind);
}

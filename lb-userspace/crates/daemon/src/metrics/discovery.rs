//! The metrics of DNS discovery and of Kubernetes.

use lb_model::api::{DiscoveryStatus, KubernetesStatus, Status};

use super::text::{Labels, Text};

type OfService = (&'static str, &'static str, fn(&DiscoveryStatus) -> Option<u64>);

const OF_SERVICES: &[OfService] = &[
    ("discovery_up", "1 if the service's last lookup in DNS gave its backends.", |it| {
        Some((it.error.is_none() && it.lookups > 0).into())
    }),
    ("discovery_backends", "Backends of the service that come from DNS.", |it| Some(it.backends as u64)),
    ("discovery_age_seconds", "The time since the service's last good answer.", |it| it.answered_seconds_ago),
    ("discovery_lookups_total", "Lookups in DNS for the service.", |it| Some(it.lookups)),
    ("discovery_failures_total", "Lookups that failed, or gave no backend.", |it| Some(it.failures)),
];

pub fn render(text: &mut Text, status: &Status) {
    let services = status.services.iter();
    let services =
        services.filter_map(|it| Some((Labels::default().and("service", &it.name), it.discovery.as_ref()?)));
    let services: Vec<_> = services.collect();
    for (name, help, value) in OF_SERVICES.iter().filter(|_| !services.is_empty()) {
        text.family(name, help, services.iter().filter_map(|(labels, it)| Some((labels, value(it)?))));
    }
    if let Some(cluster) = &status.kubernetes {
        kubernetes(text, cluster);
    }
}

fn kubernetes(text: &mut Text, cluster: &KubernetesStatus) {
    text.single(
        "kubernetes_following",
        "1 if this node serves what the API server has now.",
        cluster.error.is_none(),
    );
    text.single("kubernetes_leader", "1 if this node holds the Lease.", cluster.is_leader);
    text.single(
        "kubernetes_leader_failing",
        "1 if the API server refuses this node the Lease, or as the leader a write.",
        cluster.leader_error.is_some(),
    );
    text.single("kubernetes_services", "Services of the cluster that are ours.", cluster.services as u64);
    text.single("kubernetes_pending_services", "Those that have no address yet.", cluster.pending as u64);
    let problems = cluster
        .problems
        .iter()
        .map(|it| Labels::default().and("kubernetes_service", &it.service).and("reason", &it.reason));
    let problems: Vec<_> = problems.collect();
    text.family(
        "kubernetes_service_problem",
        "1, labelled with why a Service is not served as it asks.",
        problems.iter().map(|it| (it, 1)),
    );
    let pools = cluster
        .pools
        .iter()
        .map(|it| (Labels::default().and("pool", &it.name).and("family", &it.family), it));
    let pools: Vec<_> = pools.collect();
    text.family(
        "kubernetes_pool_addresses",
        "Addresses that the pool can give out.",
        pools.iter().map(|(labels, it)| (labels, it.addresses)),
    );
    text.family(
        "kubernetes_pool_used_addresses",
        "Addresses of the pool that Services have.",
        pools.iter().map(|(labels, it)| (labels, it.used)),
    );
}

//! The parts of `lb status` about DNS and Kubernetes.

use lb_model::api::{KubernetesStatus, ServiceStatus};
use lb_model::problem::{count, printable};

use crate::console::output::lines;

const PROBLEMS_SHOWN: usize = 20;

/// Where a service's backends come from.
pub fn source(service: &ServiceStatus) -> Vec<String> {
    if let Some(key) = &service.kubernetes_service {
        return vec![format!("from the Kubernetes Service {key}")];
    }
    let Some(dns) = &service.discovery else { return Vec::new() };
    let age = dns
        .answered_seconds_ago
        .map_or_else(|| "no answer since the start".into(), |it| format!("answered {it} s ago"));
    let heading =
        format!("{} from the {} records of {}, {age}", count(dns.backends, "backend"), dns.records, dns.name);
    let error = dns.error.iter().map(|error| format!("warning: the last backends stay: {error}"));
    let skipped = dns.skipped.iter().map(|why| format!("warning: a record gives no backend: {why}"));
    std::iter::once(heading).chain(error).chain(skipped).map(|line| printable(&line)).collect()
}

pub fn cluster(cluster: &KubernetesStatus) -> String {
    let leader = match &cluster.leader {
        _ if cluster.is_leader => "this node leads".into(),
        Some(name) => format!("{name} leads"),
        None => "no leader is known".into(),
    };
    let pending =
        if cluster.pending > 0 { format!(", {} with no address", cluster.pending) } else { String::new() };
    let heading = format!(
        "kubernetes: class {}, {}{pending}; {leader}",
        cluster.class,
        count(cluster.services, "Service")
    );
    let mut notes: Vec<_> =
        cluster.error.iter().map(|error| format!("serving the last copy: {error}")).collect();
    notes.extend(cluster.leader_error.iter().map(|error| format!("warning: {error}")));
    let pool = |it: &lb_model::api::PoolStatus| {
        format!("pool {}, {}: {} of {} addresses used", it.name, it.family, it.used, it.addresses)
    };
    notes.extend(cluster.pools.iter().map(pool));
    notes.extend(
        cluster
            .problems
            .iter()
            .take(PROBLEMS_SHOWN)
            .map(|it| format!("Service {}: {}", it.service, it.message)),
    );
    if cluster.problems.len() > PROBLEMS_SHOWN {
        notes.push(format!("and {} more; --json lists them all", cluster.problems.len() - PROBLEMS_SHOWN));
    }
    printable(&heading) + "\n" + &lines(notes.iter().map(|note| printable(note)), "  ")
}

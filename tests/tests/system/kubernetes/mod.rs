//! `lb run --kubernetes`, against a real API server, etcd and kube-proxy, and under the shipped RBAC rules.

mod bench;
mod failures;
mod packaging;
mod services;

use std::fs;
use std::net::{IpAddr, SocketAddr};

use lb_tests::{Cluster, Crowd, eventually};
use lb_userspace::internal::api::{KubernetesStatus, ServiceStatus};

const POOLS: &str = "[[kubernetes.pool]]\naddresses = ['203.0.113.32/27', '2001:db8:f::100/120']\n";

fn configure(cluster: &Cluster, keys: &str) {
    let text = format!(
        "interfaces = ['eth0']\nmax_flows = 100_000\nmax_nat_flows = 20_000\nmax_services = 128\n{keys}"
    );
    cluster.balancers.iter().for_each(|it| fs::write(it.file("lb.toml"), &text).unwrap());
}

#[track_caller]
fn standing(cluster: &Cluster, balancer: usize) -> KubernetesStatus {
    cluster.balancers[balancer].status().unwrap().kubernetes.unwrap()
}

/// What a balancer has made of a Service.
#[track_caller]
fn served(cluster: &Cluster, balancer: usize, name: &str) -> Vec<ServiceStatus> {
    let mut services = cluster.balancers[balancer].status().unwrap().services;
    services.retain(|it| it.kubernetes_service.as_ref().is_some_and(|key| key.name == name));
    services
}

/// Until each running balancer has `count` backends that take flows, in all that it makes of the Service. Gives its VIPs.
#[track_caller]
fn await_takers(cluster: &Cluster, name: &str, count: usize) -> Vec<IpAddr> {
    let has_them =
        |it: &ServiceStatus| it.backends.iter().filter(|backend| backend.slots > 0).count() == count;
    eventually(&format!("{count} backends of {name}"), || {
        let mut running = (0..cluster.daemons.len()).filter(|&it| cluster.daemons[it].is_some());
        running.all(|balancer| {
            let services = served(cluster, balancer, name);
            !services.is_empty() && services.iter().all(has_them)
        })
    });
    cluster.addresses(name)
}

#[track_caller]
fn crowd(cluster: &Cluster, vip: IpAddr, port: u16, connections: usize) -> Crowd {
    Crowd::open(&cluster.site.client, SocketAddr::new(vip, port), connections).unwrap()
}

/// The numbers of the pods that get some of 100 new connections.
#[track_caller]
fn takers(cluster: &Cluster, vip: IpAddr, port: u16) -> Vec<usize> {
    let spread = crowd(cluster, vip, port, 100).spread(16);
    (0..spread.len()).filter(|&pod| spread[pod] > 0).collect()
}

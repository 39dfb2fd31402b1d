//! Which nodes or pods get a Service's flows, and how they are checked.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{ClusterNode, Endpoint, EndpointState, NodeState, ServicePort, Slice, Spec};
use crate::config::{Backend, BackendAddress, Check, CheckKind, HttpCheck, Timing, Weight};

/// One IP family of a Service.
pub struct Side<'a> {
    pub spec: &'a Spec,
    pub slices: &'a [Arc<Slice>],
    pub vip: IpAddr,
}

fn discovered(ip: IpAddr, port: Option<NonZeroU16>) -> Backend {
    Backend { discovered: true, ..Backend::new(BackendAddress { ip, port }) }
}

impl Side<'_> {
    fn is_reachable(&self, ip: IpAddr) -> bool {
        let is_link_local = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        ip.is_ipv4() == self.vip.is_ipv4()
            && !(ip == self.vip
                || ip.is_loopback()
                || ip.is_unspecified()
                || ip.is_multicast()
                || is_link_local)
    }

    /// Each once, in its best state: while it moves between slices, two have it.
    fn endpoints(&self, port: &ServicePort) -> BTreeMap<BackendAddress, &Endpoint> {
        let mut all = BTreeMap::<_, &Endpoint>::new();
        for slice in self.slices {
            let target = slice.ports.get(&port.name).copied();
            for endpoint in slice.endpoints.iter().filter(|it| target.is_some() && self.is_reachable(it.ip)) {
                let known = all.entry(BackendAddress { ip: endpoint.ip, port: target }).or_insert(endpoint);
                if endpoint.state < known.state {
                    *known = endpoint;
                }
            }
        }
        all
    }

    pub fn pods(&self, port: &ServicePort) -> Vec<Backend> {
        let endpoints = self.endpoints(port);
        let wanted = state_to_use(endpoints.values().copied());
        let backends = endpoints.iter().map(|(address, it)| Backend {
            drain: it.state != wanted,
            backup: wanted != EndpointState::Ready,
            ..discovered(address.ip, address.port)
        });
        self.without_remembered_clients(backends.collect())
    }

    /// A drained backend still gets the clients that persistence remembers, and a deleted one only keeps its flows.
    fn without_remembered_clients(&self, mut backends: Vec<Backend>) -> Vec<Backend> {
        backends.retain(|backend| !(backend.drain && self.spec.affinity_seconds.is_some()));
        backends
    }

    /// `node_port` is set in NAT.
    pub fn nodes(
        &self,
        nodes: &[Arc<ClusterNode>],
        port: &ServicePort,
        node_port: Option<NonZeroU16>,
    ) -> Vec<Backend> {
        let endpoints = self.endpoints(port);
        let wanted = state_to_use(endpoints.values().copied());
        let mut counts = FxHashMap::<_, u16>::default();
        for endpoint in endpoints.values() {
            let count = counts.entry(endpoint.node.as_deref()).or_default();
            *count = count.saturating_add((endpoint.state == wanted).into());
        }
        let is_local = self.spec.health_check_node_port.is_some();
        let anywhere = counts.values().any(|&count| count > 0).then_some(1);
        let mut candidates = BTreeMap::new();
        for node in nodes.iter().filter(|node| node.state != NodeState::Excluded) {
            let address = node.addresses.iter().find(|&&ip| self.is_reachable(ip));
            let count = if is_local { counts.get(&Some(&node.name)).copied() } else { anywhere };
            candidates.extend(address.zip(count).map(|(&ip, count)| (ip, (&**node, count))));
        }
        // A cordon stops no pod, so it must not take a Service's last nodes away.
        let has_active =
            candidates.values().any(|&(node, count)| node.state == NodeState::Active && count > 0);
        let backend = |(ip, (node, count)): (IpAddr, (&ClusterNode, u16))| Backend {
            name: node.name.parse().ok(),
            weight: Weight(count.max(1)),
            backup: wanted != EndpointState::Ready,
            drain: count == 0 || node.state == NodeState::Cordoned && has_active,
            ..discovered(ip, node_port)
        };
        self.without_remembered_clients(candidates.into_iter().map(backend).collect())
    }
}

/// As in kube-proxy, endpoints that are terminating get new flows only if no other can. They count as backups then.
fn state_to_use<'a>(mut endpoints: impl Iterator<Item = &'a Endpoint>) -> EndpointState {
    if endpoints.any(|it| it.state == EndpointState::Ready) {
        EndpointState::Ready
    } else {
        EndpointState::Serving
    }
}

/// For a check of each Service's own. Kubernetes tells of most failures sooner, and there may be thousands.
pub fn slow_check(kind: CheckKind) -> Check {
    let retry_interval = Some(Duration::from_secs(1));
    Check::new(kind, Timing { interval: Duration::from_secs(5), retry_interval, ..Timing::default() })
}

/// Asks kube-proxy on a node.
pub fn healthz(port: NonZeroU16) -> Check {
    let http = HttpCheck {
        path: "/healthz".into(),
        host: None,
        statuses: vec![200..=200],
        expect: Vec::new(),
        digest: None,
        tls: None,
    };
    Check { port: Some(port), ..Check::new(CheckKind::Http(http), Timing::default()) }
}

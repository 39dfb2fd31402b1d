//! Turns a cluster's Services into the balancer's own. A bad one costs no other anything.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use lb_common::backend::MAX_BACKENDS;
use lb_common::clock::MAX_TIMEOUT;
use lb_common::flow::Protocol;
use lb_common::vip_map::MAX_VIPS;
use rustc_hash::FxHashSet;

use super::backends::{Side, healthz, slow_check};
use super::choices::{self, Choices};
use super::{Cluster, ClusterService, Flaw, Flaws, Reason, ServicePort, ServiceWithEndpoints, Spec};
use crate::config::{
    Access, BackendKind, CheckKind, Config, Kubernetes, MAX_PREFIXES, ObjectKey, Persistence, PortRange,
    Prefix, Service, ServiceName, Vip, WhenAllDown,
};
use crate::problem::Problem;

/// How long a UDP flow stays with a pod or a node that drains. No check tells when its pod has gone, and Kubernetes
/// gives a pod this long by default.
const UDP_DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// A Service that this host cannot serve as it is now.
#[derive(Clone, Debug, PartialEq)]
pub struct HostRefusal {
    pub problem: Problem,
    /// What it was served as before, which stays.
    pub kept: Vec<Service>,
}

pub type HostRefusals = BTreeMap<ObjectKey, HostRefusal>;

#[derive(Default)]
pub struct Translation {
    pub services: Vec<Service>,
    pub flaws: Flaws,
}

/// `own` has the services that do not come from the cluster. Where not all Services fit beside them, the older do.
pub fn translate(
    cluster: &Cluster,
    settings: &Kubernetes,
    own: &Config,
    refusals: &HostRefusals,
) -> Translation {
    let (mut all, mut room) = (Translation::default(), Room::beside(own));
    let mut taken = FxHashSet::default();
    let mut alone = Config { services: Vec::new(), kubernetes: None, denied: <_>::default(), ..own.clone() };
    for ServiceWithEndpoints { service, slices } in &cluster.services {
        let Some(spec) = service.our_spec(settings).filter(|_| !service.is_deleted) else { continue };
        let mut flaw = None;
        let vips = addresses(service, spec, settings, &mut taken, &mut flaw);
        let mut make = || {
            let choices =
                Choices::in_force(service).map_or_else(|| Choices::wanted(service, settings), Ok)?;
            let recipe =
                Recipe { cluster, settings, key: &service.key, choices, clients: choices::clients(spec)? };
            let mut ports = Vec::new();
            for port in &spec.ports {
                match choices.admit_port(port) {
                    Ok(protocol) => ports.push((port, protocol)),
                    Err(why) => _ = flaw.get_or_insert(why),
                }
            }
            alone.services =
                vips.iter().flat_map(|&vip| recipe.services(&Side { spec, slices, vip }, &ports)).collect();
            if let Some(HostRefusal { problem, kept }) = refusals.get(&service.key) {
                flaw = Some(Flaw::of_problem(Reason::HostRefused, problem));
                alone.services.clone_from(kept);
                alone.services.retain(|it| it.vips.iter().all(|vip| vips.contains(&vip.address())));
            }
            alone.validate().map_err(|problem| Flaw::of_problem(Reason::Unsupported, &problem))?;
            room.take(&alone.services)?;
            all.services.append(&mut alone.services);
            Ok(())
        };
        let failure = make().err();
        all.flaws.extend(failure.or(flaw).map(|flaw| (service.key.clone(), flaw)));
    }
    all
}

/// Those in its status that it may have. Anyone who can write a status could otherwise draw any address here.
fn addresses(
    service: &ClusterService,
    spec: &Spec,
    settings: &Kubernetes,
    taken: &mut FxHashSet<IpAddr>,
    flaw: &mut Option<Flaw>,
) -> Vec<IpAddr> {
    let mut vips = Vec::new();
    for ip in spec.are_ipv4().filter_map(|is_ipv4| service.addresses().find(|ip| ip.is_ipv4() == is_ipv4)) {
        let why = if !settings.has_address(ip) {
            "is in no pool of the balancer; add it to one, or ask for another"
        } else if !taken.insert(ip) {
            "belongs to an older Service"
        } else {
            vips.push(ip);
            continue;
        };
        *flaw = Some(Flaw::new(Reason::AddressUnavailable, format!("its address {ip} {why}")));
    }
    vips
}

struct Recipe<'a> {
    cluster: &'a Cluster,
    settings: &'a Kubernetes,
    key: &'a ObjectKey,
    choices: Choices,
    clients: Vec<Prefix>,
}

impl Recipe<'_> {
    /// In NAT each port has other ports on its backends, and so a service of its own. Elsewhere the ports of a protocol
    /// share one.
    fn services(&self, side: &Side, ports: &[(&ServicePort, Protocol)]) -> Vec<Service> {
        let groups: Vec<Vec<_>> = if self.choices.translates() {
            ports.iter().map(|&port| vec![port]).collect()
        } else {
            let of = |protocol| ports.iter().copied().filter(|it| it.1 == protocol).collect();
            vec![of(Protocol::Tcp), of(Protocol::Udp)]
        };
        groups.iter().filter_map(|ports| self.service(side, ports)).collect()
    }

    fn service(&self, side: &Side, ports: &[(&ServicePort, Protocol)]) -> Option<Service> {
        let (&(first, protocol), translates) = (ports.first()?, self.choices.translates());
        let vip = |(it, _): &(&ServicePort, _)| {
            Vip::new(side.vip, protocol, PortRange { first: it.port.get(), last: it.port.get() })
        };
        let suffix = [
            if translates { format!(".{}", first.port) } else { String::new() },
            if protocol == Protocol::Udp { ".udp".into() } else { String::new() },
            if side.vip.is_ipv6() { ".v6".into() } else { String::new() },
        ];
        let timeout = |seconds: u32| Duration::from_secs(seconds.clamp(1, MAX_TIMEOUT.0).into());
        let mut service = Service {
            origin: Some(self.key.clone()),
            mode: self.choices.mode,
            algorithm: self.choices.algorithm,
            persistence: side.spec.affinity_seconds.map(timeout).map(Persistence::new),
            access: Access { clients: self.clients.as_slice().into(), ..Access::default() },
            // As kube-proxy answers for a Service with no endpoints.
            when_all_down: WhenAllDown::Reject,
            drain_timeout: (protocol == Protocol::Udp).then_some(UDP_DRAIN_TIMEOUT),
            // kube-proxy applies the source ranges to a VIP, and a `syn` check comes from the balancer's own address.
            syn_check: translates || self.clients.is_empty(),
            backends: match self.choices.backends {
                BackendKind::Pods => side.pods(first),
                BackendKind::Nodes => side.nodes(&self.cluster.nodes, first.node_port.filter(|_| translates)),
            },
            ..Service::new(name(self.key, &suffix.concat())?, ports.iter().map(vip).collect())
        };
        let mut checks = Vec::new();
        if protocol == Protocol::Tcp && service.syn_check {
            checks.push(slow_check(if translates { CheckKind::Tcp } else { CheckKind::Syn }));
        }
        if self.choices.backends == BackendKind::Nodes {
            // All Services share one such check of a node, so it can be quick.
            checks.extend(side.spec.health_check_node_port.or(self.settings.kube_proxy_port).map(healthz));
        }
        service.checks = Some(checks);
        Some(service)
    }
}

/// Names in Kubernetes have no dots, so no two Services give the same. One that is too long is cut, and gets a hash.
fn name(key: &ObjectKey, suffix: &str) -> Option<ServiceName> {
    let mut stem = format!("{}.{}", key.namespace, key.name);
    let room = ServiceName::MAX_LEN - suffix.len();
    if stem.len() > room {
        let hash = format!("_{:08x}", xxhash_rust::xxh3::xxh3_64(stem.as_bytes()) as u32);
        stem = stem.chars().take(room - hash.len()).collect::<String>() + &hash;
    }
    (stem + suffix).parse().ok()
}

/// What is left of the limits that all services share.
struct Room {
    /// In the order of `LIMITS`.
    left: [usize; 4],
    names: FxHashSet<ServiceName>,
}

const LIMITS: [&str; 4] = [
    "services; raise max_services on the balancers",
    "backends; use externalTrafficPolicy: Local, or exclude some nodes",
    "VIPs; use fewer ports",
    "source ranges; merge some",
];

impl Room {
    /// Deleted backends stay until their flows end, and need room too.
    const BACKENDS: usize = MAX_BACKENDS - MAX_BACKENDS / 8;

    fn beside(own: &Config) -> Self {
        let denied: usize = own.denied.prefixes().map(Self::cost).sum();
        let mut left =
            [own.capacity.max_services.into(), Self::BACKENDS, MAX_VIPS, MAX_PREFIXES.saturating_sub(denied)];
        for (left, used) in left.iter_mut().zip(Self::needed(&own.services)) {
            *left = left.saturating_sub(used);
        }
        Self { left, names: own.services.iter().map(|it| it.name.clone()).collect() }
    }

    fn cost(prefix: Prefix) -> usize {
        1 + usize::from(prefix.length() > 64)
    }

    fn needed(services: &[Service]) -> [usize; 4] {
        let vips = services.iter().flat_map(|it| &it.vips).map(|vip| vip.prefix().addresses().count().max(1));
        let lists = services.iter().flat_map(|it| it.access.clients.iter().chain(&*it.access.deny));
        [
            services.len(),
            services.iter().map(|it| it.backends.len()).sum(),
            vips.sum(),
            lists.copied().map(Self::cost).sum(),
        ]
    }

    fn take(&mut self, services: &[Service]) -> Result<(), Flaw> {
        if let Some(service) = services.iter().find(|it| self.names.contains(&it.name)) {
            let message = format!("the balancer has another service named {}; rename one", service.name);
            return Err(Flaw::new(Reason::Unsupported, message));
        }
        let needed = Self::needed(services);
        if let Some(index) = (0..LIMITS.len()).find(|&index| needed[index] > self.left[index]) {
            return Err(Flaw::new(
                Reason::LimitExceeded,
                format!("the balancer has no room for more {}", LIMITS[index]),
            ));
        }
        self.left.iter_mut().zip(needed).for_each(|(left, needed)| *left -= needed);
        self.names.extend(services.iter().map(|it| it.name.clone()));
        Ok(())
    }
}

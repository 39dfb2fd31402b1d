//! Turns a cluster's Services into the balancer's own. A bad one costs no other anything.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use lb_common::clock::MAX_TIMEOUT;
use lb_common::flow::Protocol;
use rustc_hash::FxHashSet;

use super::backends::{Side, healthz, slow_check};
use super::choices::{self, Choices};
use super::room::Room;
use super::{Cluster, ClusterService, Flaw, Flaws, Reason, ServicePort, ServiceWithEndpoints, Slice, Spec};
use crate::config::{
    Access, BackendKind, CheckKind, Config, Kubernetes, ObjectKey, Persistence, PortRange, Prefix, Service,
    ServiceName, Vip, WhenAllDown,
};
use crate::problem::Problem;

/// How long a UDP flow stays with a pod or a node that drains. No check tells when its pod has gone, and Kubernetes
/// gives a pod this long by default.
const UDP_DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Why this host cannot serve these Services as they are now.
pub type HostRefusals = BTreeMap<ObjectKey, Problem>;

/// What a Service has become.
#[derive(Clone, Debug)]
pub struct Form {
    pub(super) choices: Choices,
    pub services: Arc<[Service]>,
}

pub type Forms = BTreeMap<ObjectKey, Form>;

#[derive(Default)]
pub struct Translation {
    /// The oldest Service's first.
    pub services: Vec<Service>,
    pub forms: Forms,
    pub flaws: Flaws,
}

/// `own` has the services that do not come from the cluster, and `before` is what the cluster's were served as. A Service
/// that cannot be served as it asks keeps its earlier choices, or failing that all its earlier form. So it also keeps its
/// room, whatever the others ask for.
pub fn translate(
    cluster: &Cluster,
    settings: &Kubernetes,
    own: &Config,
    (before, refusals): (&Forms, &HostRefusals),
) -> Translation {
    let (mut all, mut room, mut taken) = (Translation::default(), Room::beside(own), FxHashSet::default());
    let mut ours = Vec::new();
    for ServiceWithEndpoints { service, slices } in &cluster.services {
        let Some(spec) = service.our_spec(settings).filter(|_| !service.is_deleted) else { continue };
        let mut flaw = None;
        let vips = addresses(service, spec, settings, &mut taken, &mut flaw);
        let has_vip = |it: &&Service| it.vips.iter().all(|vip| vips.contains(&vip.address()));
        let kept = before.get(&service.key).map(|form| {
            let is_whole = form.services.iter().all(|it| has_vip(&it));
            let rest = || form.services.iter().filter(has_vip).cloned().collect();
            Form {
                choices: form.choices,
                services: if is_whole { Arc::clone(&form.services) } else { rest() },
            }
        });
        kept.iter().for_each(|form| room.fill(&form.services));
        ours.push((service, Recipe { cluster, settings, key: &service.key, spec, slices, vips }, kept, flaw));
    }
    // With nothing served before, as at a start, those that were refused must not take the others' room.
    ours.sort_by_key(|(service, ..)| !service.condition.as_ref().is_some_and(|it| it.is_accepted));
    let mut alone = Config { services: Vec::new(), kubernetes: None, denied: <_>::default(), ..own.clone() };
    for (service, recipe, kept, mut flaw) in ours {
        kept.iter().for_each(|form| room.free(&form.services));
        let mut make = |choices, vips: &[IpAddr], flaw: &mut Option<Flaw>| {
            alone.services = recipe.services(choices, vips, flaw)?;
            alone.validate().map_err(|problem| Flaw::of_problem(Reason::Unsupported, &problem))?;
            room.admit(&alone.services)?;
            Ok(Form { choices, services: std::mem::take(&mut alone.services).into() })
        };
        let wanted = match refusals.get(&service.key) {
            Some(problem) => Err(Flaw::of_problem(Reason::HostRefused, problem)),
            None => Choices::in_force(service).map_or_else(|| Choices::wanted(service, settings), Ok),
        };
        let form =
            wanted.and_then(|choices| make(choices, &recipe.vips, &mut flaw)).map_err(|why| flaw = Some(why));
        let form = form.ok().or_else(|| {
            let kept = kept?;
            let mut vips = recipe.vips.clone();
            vips.retain(|&ip| kept.services.iter().any(|it| it.vips[0].address() == ip));
            Some(make(kept.choices, &vips, &mut None).unwrap_or(kept))
        });
        form.iter().for_each(|form| room.fill(&form.services));
        all.forms.extend(form.filter(|it| !it.services.is_empty()).map(|form| (service.key.clone(), form)));
        all.flaws.extend(flaw.map(|flaw| (service.key.clone(), flaw)));
    }
    let in_order = cluster.services.iter().filter_map(|it| all.forms.get(&it.service.key));
    all.services = in_order.flat_map(|form| form.services.iter().cloned()).collect();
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
    spec: &'a Spec,
    slices: &'a [Arc<Slice>],
    vips: Vec<IpAddr>,
}

impl Recipe<'_> {
    /// One for each address and port, as each port has endpoints and a health of its own. A port that cannot be served is
    /// left out, and noted in `flaw`.
    fn services(
        &self,
        choices: Choices,
        vips: &[IpAddr],
        flaw: &mut Option<Flaw>,
    ) -> Result<Vec<Service>, Flaw> {
        let (clients, mut services): (Arc<[Prefix]>, _) = (choices::clients(self.spec)?.into(), Vec::new());
        for &vip in vips {
            let side = Side { spec: self.spec, slices: self.slices, vip };
            for port in &self.spec.ports {
                match choices.admit_port(port) {
                    Ok(protocol) => services.extend(self.service(choices, &clients, &side, (port, protocol))),
                    Err(why) => _ = flaw.get_or_insert(why),
                }
            }
        }
        Ok(services)
    }

    fn service(
        &self,
        choices: Choices,
        clients: &Arc<[Prefix]>,
        side: &Side,
        (port, protocol): (&ServicePort, Protocol),
    ) -> Option<Service> {
        let (number, translates) = (port.port.get(), choices.translates());
        let vip = Vip::new(side.vip, protocol, PortRange { first: number, last: number });
        let udp = if protocol == Protocol::Udp { ".udp" } else { "" };
        let suffix = format!(".{number}{udp}{}", if side.vip.is_ipv6() { ".v6" } else { "" });
        let timeout = |seconds: u32| Duration::from_secs(seconds.clamp(1, MAX_TIMEOUT.0).into());
        let mut service = Service {
            origin: Some(self.key.clone()),
            mode: choices.mode,
            algorithm: choices.algorithm,
            persistence: self.spec.affinity_seconds.map(timeout).map(Persistence::new),
            access: Access { clients: Arc::clone(clients), ..Access::default() },
            // As kube-proxy answers for a Service with no endpoints.
            when_all_down: WhenAllDown::Reject,
            drain_timeout: (protocol == Protocol::Udp).then_some(UDP_DRAIN_TIMEOUT),
            // kube-proxy applies the source ranges to a VIP, and a `syn` check comes from the balancer's own address.
            syn_check: translates || clients.is_empty(),
            backends: match choices.backends {
                BackendKind::Pods => side.pods(port),
                BackendKind::Nodes => {
                    side.nodes(&self.cluster.nodes, port, port.node_port.filter(|_| translates))
                }
            },
            ..Service::new(name(self.key, &suffix)?, vec![vip])
        };
        service.level_weights_if_needed();
        let mut checks = Vec::new();
        if protocol == Protocol::Tcp && service.syn_check {
            checks.push(slow_check(if translates { CheckKind::Tcp } else { CheckKind::Syn }));
        }
        if choices.backends == BackendKind::Nodes {
            // Many services share one such check of a node, so it can be quick.
            checks.extend(self.spec.health_check_node_port.or(self.settings.kube_proxy_port).map(healthz));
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

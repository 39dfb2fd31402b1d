//! The leader's decisions: which address each Service has, and what its status says.
//!
//! A leader may be replaced while its writes are on their way. So before it gives out an address, it stores a [`Claim`]
//! in the Lease, which fails if it no longer leads. Its successor reads the claims, and then lists the Services afresh.
//! Each write holds only for the version of the Service that it was made for, and so does its claim.

use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::choices::{self, Choices};
use super::{
    Cluster, ClusterService, Condition, Flaw, Flaws, Forms, IN_FORCE, Ingress, IpMode, PREFIX, Reason, Spec,
};
use crate::config::{AddressPool, Kubernetes};

/// Addresses that a write which may still land gives to a Service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub uid: String,
    pub version: String,
    pub addresses: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub ingress: Vec<Ingress>,
    /// The annotation of that name.
    pub in_force: Option<String>,
    pub condition: Condition,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub service: Arc<ClusterService>,
    /// None takes away all that lb has put on the Service.
    pub assignment: Option<Assignment>,
}

impl Write {
    /// None if it gives out no address that the Service lacks.
    pub fn claim(&self) -> Option<Claim> {
        let ClusterService { uid, version, .. } = &*self.service;
        let given = self.assignment.iter().flat_map(|it| &it.ingress).map(|it| it.ip);
        let addresses: Vec<_> = given.filter(|&ip| self.service.addresses().all(|it| it != ip)).collect();
        (!addresses.is_empty()).then(|| Claim { uid: uid.clone(), version: version.clone(), addresses })
    }
}

pub struct Allocator<'a> {
    cluster: &'a Cluster,
    settings: &'a Kubernetes,
    /// Those that can still take effect.
    claims: Vec<Claim>,
    /// By the uid of a Service.
    holders: FxHashMap<IpAddr, &'a str>,
    /// These are given to no Service that lacks them. A node may report a VIP that it holds as its own.
    of_nodes: FxHashSet<IpAddr>,
    /// These are not given out unasked.
    requested: FxHashSet<IpAddr>,
}

impl<'a> Allocator<'a> {
    /// `cluster` must have been listed since `claims` were read from the Lease.
    pub fn new(cluster: &'a Cluster, settings: &'a Kubernetes, claims: &[Claim]) -> Self {
        let of_nodes = cluster.nodes.iter().flat_map(|node| &node.addresses).copied().collect();
        let mut holders = FxHashMap::<_, &str>::default();
        let (mut open, mut requested) = (Vec::new(), FxHashSet::default());
        for service in cluster.services.iter().map(|it| &*it.service) {
            service.addresses().for_each(|ip| _ = holders.entry(ip).or_insert(&service.uid));
            let asked = service.our_spec(settings).and_then(|spec| choices::requested(service, spec).ok());
            requested.extend(asked.into_iter().flatten());
        }
        for claim in claims {
            let mut services = cluster.services.iter().map(|it| &it.service);
            if let Some(service) = services.find(|it| it.uid == claim.uid && it.version == claim.version) {
                claim.addresses.iter().for_each(|&ip| _ = holders.entry(ip).or_insert(&service.uid));
                open.push(claim.clone());
            }
        }
        Self { cluster, settings, claims: open, holders, of_nodes, requested }
    }

    /// Up to `limit` writes, for Services that `is_due` picks, and the claims to store before them. `forms` and `flaws`
    /// tell how this node serves the Services.
    pub fn decide(
        mut self,
        (forms, flaws): (&Forms, &Flaws),
        is_due: impl Fn(&ClusterService) -> bool,
        limit: usize,
    ) -> (Vec<Write>, Vec<Claim>) {
        let mut writes = Vec::new();
        for service in self.cluster.services.iter().map(|it| &it.service).filter(|it| is_due(it)) {
            let assignment = match service.our_spec(self.settings) {
                Some(spec) if !service.is_deleted => {
                    Some(self.assign(service, spec, forms, flaws.get(&service.key)))
                }
                // It belongs to another fleet, which has the same finalizer.
                None if service.spec.is_some() => continue,
                _ => None,
            };
            let is_written = assignment.as_ref().map_or(!service.has_finalizer, |it| {
                it.ingress == service.ingress
                    && it.in_force.as_ref() == service.annotations.get(IN_FORCE)
                    && Some(&it.condition) == service.condition.as_ref()
                    && service.has_finalizer != it.ingress.is_empty()
            });
            if !is_written {
                writes.push(Write { service: Arc::clone(service), assignment });
            }
            if writes.len() == limit {
                break;
            }
        }
        for claim in writes.iter().filter_map(Write::claim) {
            if !self.claims.contains(&claim) {
                self.claims.push(claim);
            }
        }
        (writes, self.claims)
    }

    /// A Service with a flaw keeps what it has, and gets nothing new.
    fn assign(
        &mut self,
        service: &'a ClusterService,
        spec: &Spec,
        forms: &Forms,
        served_with: Option<&Flaw>,
    ) -> Assignment {
        let mut ingress = service.ingress.clone();
        ingress.retain(|it| service.has_our_status() && self.is_free_for(it.ip, service));
        let mut in_force = service.annotations.get(IN_FORCE).cloned();
        let flaw = match self.grant(service, spec) {
            Ok((choices, addresses)) => {
                self.holders.extend(addresses.iter().map(|&ip| (ip, &*service.uid)));
                // kube-proxy must take packets for the VIP for as long as this node sends it some.
                let served = forms.get(&service.key).map_or(choices, |form| form.choices);
                let mode =
                    if choices.translates() && served.translates() { IpMode::Proxy } else { IpMode::Vip };
                let is_same = service.addresses().eq(addresses.iter().copied());
                ingress = addresses.into_iter().map(|ip| Ingress { ip, mode }).collect();
                in_force = Some(choices.to_string());
                // What was found in serving it holds only while it stays as it is.
                let is_same = is_same && in_force.as_ref() == service.annotations.get(IN_FORCE);
                served_with.filter(|_| is_same).cloned()
            }
            Err(flaw) => Some(flaw),
        };
        let condition = match flaw {
            Some(Flaw { reason, message }) => {
                Condition { is_accepted: false, reason: format!("{reason:?}"), message }
            }
            None => Condition {
                is_accepted: true,
                reason: "Accepted".into(),
                message: "it has its addresses".into(),
            },
        };
        Assignment { ingress, in_force, condition }
    }

    fn is_free_for(&self, ip: IpAddr, service: &ClusterService) -> bool {
        self.holders.get(&ip).map_or(!self.of_nodes.contains(&ip), |uid| *uid == service.uid)
    }

    fn grant(&self, service: &ClusterService, spec: &Spec) -> Result<(Choices, Vec<IpAddr>), Flaw> {
        let choices = Choices::wanted(service, self.settings)?;
        spec.ports.iter().try_for_each(|port| choices.admit_port(port).map(drop))?;
        choices::clients(spec)?;
        let (requested, pool) = (choices::requested(service, spec)?, choices::pool(service, self.settings)?);
        let mut addresses = Vec::new();
        for is_ipv4 in spec.are_ipv4() {
            if let Some(&ip) = requested.iter().find(|ip| ip.is_ipv4() == is_ipv4) {
                addresses.push(self.admit_request(ip, service, pool)?);
            } else if let Some(ip) =
                self.kept(service, is_ipv4, pool).or_else(|| self.pick(service, is_ipv4, pool))
            {
                addresses.push(ip);
            } else if spec.needs_all_families || addresses.is_empty() {
                let place =
                    pool.map_or_else(|| "the pools have".into(), |pool| format!("pool {} has", pool.name));
                let family = if is_ipv4 { "IPv4" } else { "IPv6" };
                let message = format!("{place} no free {family} address; add some to the balancers' config");
                return Err(Flaw::new(Reason::PoolExhausted, message));
            }
        }
        Ok((choices, addresses))
    }

    fn admit_request(
        &self,
        ip: IpAddr,
        service: &ClusterService,
        pool: Option<&AddressPool>,
    ) -> Result<IpAddr, Flaw> {
        let why = match pool {
            Some(pool) if !pool.contains(ip) => {
                format!("is not in pool {}; change it, or {PREFIX}pool", pool.name)
            }
            None if !self.settings.has_address(ip) => {
                "is in no pool of the balancer; ask for one that is".into()
            }
            _ if !self.is_free_for(ip, service) => {
                "is in use; ask for another, or wait until it is free".into()
            }
            _ => return Ok(ip),
        };
        Err(Flaw::new(Reason::AddressUnavailable, format!("the address {ip} that it asks for {why}")))
    }

    /// The address that it has, or has been promised. One that lb gave it stays even if no pool has it now, since the
    /// pools differ between nodes while a new config is rolled out.
    fn kept(&self, service: &ClusterService, is_ipv4: bool, pool: Option<&AddressPool>) -> Option<IpAddr> {
        let claimed =
            self.claims.iter().filter(|claim| claim.uid == service.uid).flat_map(|it| &it.addresses);
        let fits = |ip: IpAddr| {
            pool.map_or(service.has_our_status() || self.settings.has_address(ip), |it| it.contains(ip))
        };
        let mut all = claimed.copied().chain(service.addresses().filter(|&ip| fits(ip)));
        all.find(|&ip| ip.is_ipv4() == is_ipv4 && self.is_free_for(ip, service))
    }

    fn pick(&self, service: &ClusterService, is_ipv4: bool, pool: Option<&AddressPool>) -> Option<IpAddr> {
        let pools = self.settings.pools.iter().filter(|it| pool.map_or(it.auto_assign, |named| named == *it));
        let ranges = pools.flat_map(|pool| &pool.ranges).filter(|range| range.is_ipv4() == is_ipv4);
        ranges
            .flat_map(|range| range.assignable())
            .find(|ip| self.is_free_for(*ip, service) && !self.requested.contains(ip))
    }
}

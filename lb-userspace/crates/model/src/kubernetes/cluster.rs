//! The little that a balancer needs of a cluster's objects. It is also the copy in the state directory.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::sync::Arc;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::config::{Kubernetes, ObjectKey};
use crate::problem::Problem;
use crate::versioned::{Stored, Versioned};

/// Made only from lists that were read to their end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    /// The uid of the Service `default/kubernetes`, which the API server makes at its first start.
    pub id: Option<String>,
    /// Those of type `LoadBalancer`, of any class, and those that still have our finalizer. The oldest is first.
    pub services: Vec<ServiceWithEndpoints>,
    pub nodes: Vec<Arc<ClusterNode>>,
    /// Counts this process's requests for fresh lists. 0 in a copy from the state directory.
    #[serde(skip)]
    pub listing: u64,
}

impl Versioned for Cluster {
    const VERSION: u64 = 1;
}

impl Stored for Cluster {
    const FILE: &str = "kubernetes.json";
    const WITHOUT: &str = "from the API server alone";
}

impl Cluster {
    /// Fails if `next` is of another cluster, or of this one after its etcd was wiped. That would end every flow.
    pub fn admit_successor(&self, next: &Self) -> Result<(), Problem> {
        let served = self.services.iter().map(|it| &it.service).filter(|it| it.has_finalizer);
        let served: FxHashSet<_> = served.map(|it| &it.uid).collect();
        if self.id == next.id
            || served.is_empty()
            || next.services.iter().any(|it| served.contains(&it.service.uid))
        {
            return Ok(());
        }
        Err(Problem::new("the API server has another cluster than the one that this node serves")
            .because("it has none of the Services, as after a wrong kubeconfig or the loss of its etcd")
            .help("correct that; or to serve the new cluster, restart lb with --replace-services"))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServiceWithEndpoints {
    pub service: Arc<ClusterService>,
    pub slices: Vec<Arc<Slice>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterService {
    pub key: ObjectKey,
    pub uid: String,
    /// Its `resourceVersion`.
    pub version: String,
    /// In seconds since 1970.
    pub created: i64,
    pub is_deleted: bool,
    pub has_finalizer: bool,
    /// Ours, without their prefix.
    pub annotations: BTreeMap<String, String>,
    /// None unless its type is `LoadBalancer`.
    pub spec: Option<Spec>,
    pub ingress: Vec<Ingress>,
    pub condition: Option<Condition>,
}

impl ClusterService {
    /// Its spec, if this balancer is to serve it. One of another class belongs to another controller.
    pub fn our_spec(&self, settings: &Kubernetes) -> Option<&Spec> {
        self.spec
            .as_ref()
            .filter(|spec| spec.class.as_ref().map_or(settings.all, |class| *class == settings.class))
    }

    /// False if its status is what another controller has left. `kubectl replace` drops the finalizer, but not the status.
    pub fn has_our_status(&self) -> bool {
        self.has_finalizer || self.condition.is_some()
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.ingress.iter().map(|it| it.ip)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    pub class: Option<String>,
    /// `IPv4` or `IPv6`, the primary one first.
    pub families: Vec<String>,
    /// With `PreferDualStack`, the primary family is enough.
    pub needs_all_families: bool,
    pub load_balancer_ip: Option<String>,
    pub ports: Vec<ServicePort>,
    /// Set with `externalTrafficPolicy: Local`.
    pub health_check_node_port: Option<NonZeroU16>,
    /// Set with `sessionAffinity: ClientIP`.
    pub affinity_seconds: Option<u32>,
    pub source_ranges: Vec<String>,
}

impl Spec {
    /// For each of its families, whether it is IPv4.
    pub fn are_ipv4(&self) -> impl Iterator<Item = bool> {
        self.families.iter().map(|family| family == "IPv4")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServicePort {
    pub name: String,
    pub protocol: String,
    pub port: NonZeroU16,
    pub node_port: Option<NonZeroU16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ingress {
    pub ip: IpAddr,
    pub mode: IpMode,
}

/// Tells kube-proxy whether packets arrive for the VIP, or for a node's or a pod's own address.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum IpMode {
    #[serde(rename = "VIP")]
    Vip,
    Proxy,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    pub is_accepted: bool,
    pub reason: String,
    pub message: String,
}

/// An `EndpointSlice`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Slice {
    /// By the name of the Service's port.
    pub ports: BTreeMap<String, NonZeroU16>,
    /// Without those that are not ready, unless they are terminating.
    pub endpoints: Vec<Endpoint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Endpoint {
    pub ip: IpAddr,
    pub node: Option<String>,
    pub state: EndpointState,
}

/// The best is first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndpointState {
    Ready,
    /// It is terminating, and still passes its readiness probe.
    Serving,
    Terminating,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterNode {
    pub name: String,
    /// The internal ones first.
    pub addresses: Vec<IpAddr>,
    pub state: NodeState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Active,
    /// Or about to be deleted.
    Cordoned,
    /// By the label `node.kubernetes.io/exclude-from-external-load-balancers`.
    Excluded,
}

//! The reports on DNS and Kubernetes.

use serde::{Deserialize, Serialize};

use crate::config::ObjectKey;
use crate::kubernetes::Reason;

/// Of a service with `discover`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiscoveryStatus {
    pub name: String,
    /// The types of record that are asked for.
    pub records: String,
    /// Those that the last good answer gave.
    pub backends: usize,
    /// None if there has been none since the daemon's start.
    pub answered_seconds_ago: Option<u64>,
    /// Why the last lookup was not used.
    pub error: Option<String>,
    pub help: Option<String>,
    /// Why some records give no backend.
    pub skipped: Vec<String>,
    pub lookups: u64,
    pub failures: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct KubernetesStatus {
    pub class: String,
    /// Why this node serves its copy of the cluster, and not what the API server has now.
    pub error: Option<String>,
    /// The node that holds the Lease, as far as this one knows.
    pub leader: Option<String>,
    pub is_leader: bool,
    /// Why this node cannot stand for leader, or as the leader cannot write.
    pub leader_error: Option<String>,
    /// The Services that are ours.
    pub services: usize,
    /// Those of them that have no address yet.
    pub pending: usize,
    pub problems: Vec<ServiceProblem>,
    pub pools: Vec<PoolStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServiceProblem {
    pub service: ObjectKey,
    pub reason: String,
    pub message: String,
}

impl ServiceProblem {
    pub fn new(service: &ObjectKey, reason: Reason, message: &str) -> Self {
        Self { service: service.clone(), reason: format!("{reason:?}"), message: message.into() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    /// `ipv4` or `ipv6`.
    pub family: String,
    pub addresses: u64,
    pub used: u64,
}

//! The reports on a node as a whole, and on its fleet.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::{BackendAddress, ServiceName};
use crate::discovery::Target;
use crate::edit::Untracked;
use crate::fleet::Conflict;
use crate::readiness::Obstacle;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeReport {
    pub drained: bool,
    /// Live ones.
    pub flows: u64,
    /// Those that another node would send elsewhere, or not know at all.
    pub dependent_flows: u64,
    /// Those of the dependent flows that a second chance can save.
    pub second_chance_flows: u64,
    /// Those of the dependent flows that flow sync sends to the peers. None without it.
    pub synced_flows: Option<u64>,
    /// Why a peer may still lack some of those.
    #[serde(default)]
    pub unconfirmed: Vec<String>,
    /// Why more flows than those may depend on this node.
    #[serde(default)]
    pub doubts: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FleetStatus {
    /// This node's id.
    pub node: String,
    /// Of the pools that it serves.
    pub revision: i64,
    /// Why it is not following etcd.
    pub error: Option<String>,
    /// Set while it refuses etcd's pools because they lack changes that it has.
    pub conflict: Option<Conflict>,
    /// Only if they were asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<Vec<FleetNode>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FleetNode {
    pub id: String,
    #[serde(flatten)]
    pub state: NodeState,
    pub table_digests: BTreeMap<ServiceName, String>,
    /// None if it serves what etcd holds, with the tables that most nodes have.
    pub disagreement: Option<String>,
    /// It has stopped reporting, but has not left the fleet, so it may still forward. Only its name is known.
    #[serde(default)]
    pub cut_off: bool,
    /// None from an earlier release, or if it is too large for etcd.
    #[serde(skip)]
    pub pools: Option<PoolReports>,
}

impl FleetNode {
    /// Any client of etcd may have written it.
    pub fn name(&self) -> String {
        self.state.name.escape_debug().to_string()
    }

    /// What to say of a node that is cut off.
    pub fn absence(&self) -> String {
        let name = self.name();
        format!(
            "node {name} is cut off from etcd, and may still forward by older pools; if it is gone, run `lb node forget {name}`"
        )
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForgetNode {
    /// A name or an id.
    pub node: String,
}

/// Nodes of several versions read each other's, so fields may be missing or unknown.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeState {
    pub name: String,
    pub version: String,
    pub revision: i64,
    pub ready: bool,
    pub drained: bool,
    /// Why it should get no traffic.
    pub obstacle: Option<Obstacle>,
    pub error: Option<String>,
    /// The backends that are draining and still have flows there.
    pub draining: Vec<DrainingBackend>,
    /// Whether it has copies of its peers' flows.
    pub syncs_flows: bool,
}

/// Only of the services that have something to report.
pub type PoolReports = BTreeMap<ServiceName, PoolReport>;

/// What a command with no daemon beside it must know of a node's pool.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PoolReport {
    /// The backends that are down, out of reach, or awaiting a check.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unusable: Vec<BackendAddress>,
    /// The node's answer from DNS.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub discovered: Vec<Target>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrainingBackend {
    pub service: ServiceName,
    pub backend: BackendAddress,
    pub flows: u32,
    pub idle_flows: u32,
    #[serde(default)]
    pub untracked_flows: Untracked,
    #[serde(default)]
    pub remembered_clients: u32,
}

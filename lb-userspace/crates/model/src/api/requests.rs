//! What a client can ask.

use std::net::SocketAddr;

use lb_table::Algorithm;
use serde::{Deserialize, Serialize};

use super::{DenyRequest, DenyVerb};
use crate::config::{BackendName, BackendSelector, Mode, ServiceName, Vip, Weight, by_word};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BackendVerb {
    Add,
    Drain,
    Enable,
    Weight,
    Remove,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackendRequest {
    /// Or a name.
    pub address: BackendSelector,
    /// For `add`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<BackendName>,
    /// For `drain`: the flows that are left after this long are ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deadline_seconds: Option<u64>,
    /// A name or a VIP.
    pub service: Option<String>,
    #[serde(default)]
    pub all_services: bool,
    pub weight: Option<Weight>,
    #[serde(default)]
    pub force: bool,
    /// The client will wait: refuse a drain whose end could not be seen, and check an enabled backend afresh.
    #[serde(default)]
    pub wait: bool,
}

impl BackendRequest {
    pub fn new(address: impl Into<BackendSelector>) -> Self {
        Self {
            address: address.into(),
            name: None,
            deadline_seconds: None,
            service: None,
            all_services: false,
            weight: None,
            force: false,
            wait: false,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AddService {
    pub name: ServiceName,
    pub vips: Vec<Vip>,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default, with = "by_word")]
    pub algorithm: Algorithm,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RemoveService {
    /// A name or a VIP.
    pub service: String,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Reload {
    pub dry_run: bool,
    pub reset: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Push {
    /// The text of a config file.
    pub config: String,
    #[serde(default)]
    pub dry_run: bool,
    #[serde(default)]
    pub reset: bool,
}

/// Whose pools a fleet goes on with, after etcd has lost changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    /// Store this node's pools in etcd
    Node,
    /// Move the nodes to etcd's pools, which drops the changes that those lack
    Etcd,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recover {
    pub keep: Keep,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeVerb {
    Drain,
    Enable,
}

/// A request that changes something, and so goes to the daemon's one owner of state.
#[derive(Debug)]
pub enum Command {
    Edit(Edit),
    Reload(Reload),
    Push(Push),
    Recover(Recover),
    Node(NodeVerb),
}

/// A change on top of the config, which in a fleet goes to all nodes.
#[derive(Clone, Debug)]
pub enum Edit {
    Backend(BackendVerb, BackendRequest),
    AddService(AddService),
    RemoveService(RemoveService),
    Deny(DenyVerb, DenyRequest),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatusQuery {
    pub service: Option<String>,
    pub backend: Option<BackendSelector>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TableQuery {
    pub service: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExplainQuery {
    pub source: SocketAddr,
    /// Or the name of a service.
    pub vip: String,
    pub owners: Option<u8>,
}

impl ExplainQuery {
    /// Each costs the building of a table.
    pub const MAX_OWNERS: u8 = 16;
}

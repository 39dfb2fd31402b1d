//! The deny list, the clients' rates and QUIC, in the API.

use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::config::{Denial, Denied, Prefix, ServiceName, Unmatched};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DenyVerb {
    Add,
    Remove,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DenyRequest {
    pub prefixes: Vec<Prefix>,
    /// How long an added denial lasts. None: until it is removed.
    pub seconds: Option<u64>,
}

/// The sources that reach no VIP.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DenyList {
    /// The top-level `deny`.
    pub config: Vec<Prefix>,
    pub commands: Vec<Denial>,
    pub file: Option<DenyFileStatus>,
}

impl DenyList {
    pub fn of(denied: &Denied) -> Self {
        Self {
            config: denied.listed.to_vec(),
            commands: denied.by_command.to_vec(),
            file: DenyFileStatus::of(denied),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DenyFileStatus {
    pub path: PathBuf,
    /// As it was last read.
    pub prefixes: usize,
}

impl DenyFileStatus {
    pub fn of(denied: &Denied) -> Option<Self> {
        denied.file.as_ref().map(|file| Self { path: file.path.clone(), prefixes: file.prefixes.len() })
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AccessStatus {
    /// The prefixes in the top-level `deny`.
    pub deny: usize,
    pub denied_by_command: usize,
    pub deny_file: Option<DenyFileStatus>,
    pub unmatched: Unmatched,
    /// The VIPs that `unmatched` leaves alone, since they are the host's own addresses.
    pub unmatched_exempt: Vec<IpAddr>,
    /// The clients that `client_rate` has refused most, of those that it has refused in the last minute.
    pub offenders: Vec<Offender>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offender {
    pub service: ServiceName,
    /// An IPv4 address, or an IPv6 /64.
    pub client: Prefix,
    /// Its refused packets, approximately.
    pub refused: u64,
}

/// Of all services with `affinity = "quic"`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct QuicStatus {
    pub learned_ids: u64,
    /// Packets that went by their connection id, as their addresses and ports led to no backend or to another.
    pub routed: u64,
    /// Packets of unknown flows whose id named no backend, and that went by the hash.
    pub unknown: u64,
    /// Ids that found no room in the table.
    pub unlearned: u64,
}

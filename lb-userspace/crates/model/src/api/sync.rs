//! The reports on flow sync.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::config::SyncFlows;
use crate::problem::count;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SyncStatus {
    pub port: u16,
    pub flows: SyncFlows,
    /// Those of the key file, oldest first. They do not give the keys away.
    pub key_ids: Vec<String>,
    /// Why peers cannot connect to the port.
    pub error: Option<String>,
    /// The peers whose flows the start still waits for.
    pub awaited: Vec<IpAddr>,
    /// Those that the start gave up on, and whose flows have not come since.
    pub started_without: Vec<IpAddr>,
    /// This node's part of the ports of the shared `nat_sources`, in IPv4 and in IPv6.
    pub nat_ports: [Option<String>; 2],
    /// Times that the data path made changes faster than they were read, so that the tables were scanned for them.
    pub overflows: u64,
    /// Connections that were refused or ended, by `SyncRefusal`.
    pub refusals: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRefusal {
    /// Its address is not in `peers`.
    Stranger,
    Key,
    Version,
    /// It broke the rules of TLS, as a replay does, or those of sync.
    Malformed,
    /// It sent nothing, or read nothing, for too long.
    Stalled,
    /// Too many came from one address.
    Flood,
}

impl SyncRefusal {
    pub const ALL: [Self; 6] =
        [Self::Stranger, Self::Key, Self::Version, Self::Malformed, Self::Stalled, Self::Flood];

    pub fn name(self) -> &'static str {
        match self {
            Self::Stranger => "stranger",
            Self::Key => "key",
            Self::Version => "version",
            Self::Malformed => "malformed",
            Self::Stalled => "stalled",
            Self::Flood => "flood",
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PeerSyncStatus {
    /// Whether records can go both ways.
    pub connected: bool,
    /// Why they cannot.
    pub error: Option<String>,
    /// Whether each has had the other's whole state since they connected.
    pub in_sync: bool,
    /// How long a change here takes until the peer has confirmed it. None unless it is connected.
    pub lag_seconds: Option<f64>,
    /// The keys that it has proved to have.
    pub key_ids: Vec<String>,
    pub sent_records: u64,
    pub received_records: u64,
    pub sent_bytes: u64,
    pub snapshots_sent: u64,
    /// How long its last snapshot took to get here.
    pub snapshot_seconds: Option<f64>,
    /// Times that it read too slowly, and was sent a snapshot in place of its queue.
    pub overflows: u64,
    /// Times that its connection has ended.
    pub disconnects: u64,
    /// Records that it could not keep since its last snapshot began: for want of room, or of their service.
    pub unplaced_there: u64,
    /// The same, of its records here.
    pub unplaced_here: u64,
    /// Services whose lookup tables differ between the two.
    pub differing_tables: usize,
    /// This node's services that it lacks, or has with other VIPs, or with NAT on one side only.
    pub lacked_services: Vec<String>,
    /// How its `nat_sources` and its part of their ports fail to fit this node's.
    pub nat_mismatch: Option<String>,
}

impl PeerSyncStatus {
    /// Why the peer may lack flows that this node has.
    pub fn shortfall(&self) -> Option<String> {
        if !self.connected {
            Some(format!("is not connected: {}", self.error.as_deref().unwrap_or("connecting")))
        } else if !self.in_sync {
            Some("is exchanging snapshots".into())
        } else if let [first, rest @ ..] = &self.lacked_services[..] {
            let others = if rest.is_empty() { String::new() } else { format!(" (and {} more)", rest.len()) };
            Some(format!("lacks service {first}{others}, or has it with other VIPs or another mode"))
        } else if self.unplaced_there > 0 {
            Some(format!("could not keep {}", count(self.unplaced_there, "record")))
        } else {
            None
        }
    }
}

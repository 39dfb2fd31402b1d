//! The answers that come as one JSON object a line, and what narrows them.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::config::{BackendAddress, ServiceName};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlowQuery {
    pub service: Option<String>,
    pub backend: Option<BackendAddress>,
    pub client: Option<IpNet>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowReport {
    pub service: ServiceName,
    pub protocol: String,
    pub client: SocketAddr,
    pub vip: SocketAddr,
    pub backend: BackendAddress,
    pub state: String,
    /// Whether a node that has never seen the flow would send it to the same backend.
    pub follows_table: bool,
    /// What the backend sees as the client.
    pub nat_source: Option<SocketAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TraceQuery {
    pub service: Option<String>,
    pub backend: Option<BackendAddress>,
    pub client: Option<IpNet>,
    /// Packets a second, from each CPU.
    pub rate: Option<u32>,
    #[serde(default)]
    pub frames: bool,
}

impl TraceQuery {
    pub const DEFAULT_RATE: u32 = 1000;
    pub const MAX_RATE: u32 = 100_000;

    pub fn flows(&self) -> FlowQuery {
        FlowQuery { service: self.service.clone(), backend: self.backend, client: self.client }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PacketVerdict {
    /// To its backend.
    Forwarded,
    /// A backend's reply, through NAT to its client.
    Returned,
    /// To the daemon, which splits it.
    Split,
    /// To this host.
    Passed,
    /// Dropped, with a reset or an ICMP error to its sender.
    Refused,
    Dropped,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TracedPacket {
    /// Microseconds since 1970.
    pub time_us: u64,
    pub interface: String,
    /// Of the frame.
    pub length: u32,
    /// Its protocol, addresses, ports and flags.
    pub packet: String,
    pub verdict: PacketVerdict,
    pub reason: Option<String>,
    pub service: Option<ServiceName>,
    pub backend: Option<BackendAddress>,
    /// Packets that the rate limit left out before this one.
    pub missed: u32,
    /// Whether it is the last that the limit allows in its second.
    pub at_limit: bool,
    /// The start of the frame as it arrived, in hexadecimal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frame: Option<String>,
}

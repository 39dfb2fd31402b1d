//! The answers that come as one JSON object a line, and what narrows them.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::config::{BackendAddress, BackendName, BackendSelector, ServiceName};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlowQuery {
    pub service: Option<String>,
    pub backend: Option<BackendSelector>,
    pub client: Option<IpNet>,
    pub client_port: Option<u16>,
    /// Only flows that have been silent for at least this long.
    pub idle_seconds: Option<u64>,
}

impl FlowQuery {
    pub fn is_unfiltered(&self) -> bool {
        let Self { service, backend, client, client_port, idle_seconds } = self;
        service.is_none()
            && backend.is_none()
            && client.is_none()
            && client_port.is_none()
            && idle_seconds.is_none()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KillFlows {
    /// As in `FlowQuery`.
    pub service: Option<String>,
    pub backend: Option<BackendSelector>,
    pub client: Option<IpNet>,
    pub client_port: Option<u16>,
    pub idle_seconds: Option<u64>,
    /// Needed with no filter, so that a variable which is empty by mistake ends nothing.
    pub all: bool,
}

impl KillFlows {
    pub fn new(
        FlowQuery { service, backend, client, client_port, idle_seconds }: FlowQuery,
        all: bool,
    ) -> Self {
        Self { service, backend, client, client_port, idle_seconds, all }
    }

    pub fn flows(self) -> FlowQuery {
        let Self { service, backend, client, client_port, idle_seconds, .. } = self;
        FlowQuery { service, backend, client, client_port, idle_seconds }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KillReport {
    pub killed: u64,
    #[serde(flatten)]
    pub receipt: super::Receipt,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowReport {
    pub service: ServiceName,
    pub protocol: String,
    pub client: SocketAddr,
    pub vip: SocketAddr,
    pub backend: BackendAddress,
    pub backend_name: Option<BackendName>,
    pub state: String,
    /// The time since its last packet. Outside NAT only the client's count.
    #[serde(default)]
    pub idle_seconds: u32,
    /// Whether a node that has never seen the flow would send it to the same backend.
    pub follows_table: bool,
    /// What the backend sees as the client.
    pub nat_source: Option<SocketAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TraceQuery {
    pub service: Option<String>,
    pub backend: Option<BackendSelector>,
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
        FlowQuery {
            service: self.service.clone(),
            backend: self.backend.clone(),
            client: self.client,
            ..FlowQuery::default()
        }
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

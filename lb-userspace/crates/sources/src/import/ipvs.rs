//! An IPVS set-up, as both formats describe it. Each part remembers its line.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use lb_common::flow::Protocol;
use lb_model::config::{Check, InterfaceName};
use lb_model::problem::Problem;

use super::source::Line;

pub const NO_FWMARK: &str =
    "XDP runs before the firewall marks a packet; add the addresses and ports as VIPs";
pub const NO_SCTP: &str = "lb balances TCP and UDP only";
pub const NO_THRESHOLD: &str = "lb has no limit on a backend's connections; max_load bounds its share";
pub const NO_ONE_PACKET: &str = "datagrams with the same addresses and ports go to the same backend";
pub const NO_MASK: &str = "affinity goes by the client's whole address";
pub const NO_ENGINE: &str = "lb does not read the contents of packets";
pub const NO_CHECKSUM: &str = "lb's tunnels have no checksum";

pub const SCHEDULERS: &[&str] =
    &["rr", "wrr", "lc", "wlc", "lblc", "lblcr", "sh", "mh", "dh", "fo", "ovf", "sed", "nq", "twos"];

#[derive(Default)]
pub struct Setup {
    pub servers: Vec<VirtualServer>,
    /// The addresses that VRRP holds, and where.
    pub floating: Vec<(IpAddr, Option<InterfaceName>)>,
    pub tcp_timeout: Option<(Duration, Line)>,
    pub udp_timeout: Option<(Duration, Line)>,
}

#[derive(Clone)]
pub struct Endpoint {
    pub ip: IpAddr,
    /// None: any port.
    pub port: Option<NonZeroU16>,
    pub line: Line,
}

pub struct VirtualServer {
    pub line: Line,
    pub name: Option<String>,
    pub addresses: Vec<Endpoint>,
    pub protocol: Protocol,
    pub scheduler: (&'static str, Line),
    /// The flag `sh-port` or `mh-port`.
    pub hashes_port: bool,
    pub persistence: Option<Line>,
    pub servers: Vec<RealServer>,
}

impl VirtualServer {
    pub fn new(line: &Line, addresses: Vec<Endpoint>, protocol: Protocol) -> Self {
        Self {
            line: line.clone(),
            name: None,
            addresses,
            protocol,
            scheduler: ("wlc", line.clone()),
            hashes_port: false,
            persistence: None,
            servers: Vec::new(),
        }
    }

    pub fn set_scheduler(&mut self, word: &str, line: &Line) -> Result<(), Problem> {
        let known = SCHEDULERS.iter().find(|known| known.eq_ignore_ascii_case(word));
        self.scheduler =
            (known.ok_or_else(|| Problem::unknown("scheduler", word, SCHEDULERS).at(line))?, line.clone());
        Ok(())
    }
}

pub struct RealServer {
    pub address: Endpoint,
    pub weight: (u32, Line),
    pub forwarding: (Forwarding, Line),
    pub checks: Vec<(Check, Line)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Forwarding {
    Direct,
    Ipip,
    Gue(NonZeroU16),
    Gre,
    Nat,
}

impl Forwarding {
    pub fn tunnel(kind: &str, port: Option<NonZeroU16>, line: &Line) -> Result<Self, Problem> {
        match kind.to_ascii_lowercase().as_str() {
            "ipip" => Ok(Self::Ipip),
            "gre" => Ok(Self::Gre),
            "gue" => {
                port.map(Self::Gue).ok_or_else(|| line.fail("this GUE tunnel has no port", "give it one"))
            }
            _ => Err(Problem::unknown("tunnel type", kind, &["ipip", "gue", "gre"]).at(line)),
        }
    }
}

/// Whether a persistence mask keeps all of an address.
pub fn is_host_mask(mask: &str) -> bool {
    ["255.255.255.255", "128"].contains(&mask)
}

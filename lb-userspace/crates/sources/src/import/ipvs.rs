//! An IPVS set-up, as both formats describe it. Each part remembers its line.

use std::net::{IpAddr, Ipv4Addr};
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use lb_common::flow::Protocol;
use lb_model::config::{Check, InterfaceName, Keyword, Notify};

use super::source::Line;

pub const NO_FWMARK: &str =
    "XDP runs before the firewall marks a packet; add the addresses and ports as VIPs";
pub const NO_SCTP: &str = "lb balances TCP and UDP only";
pub const NO_ENGINE: &str = "lb does not read the contents of packets";
pub const NO_CHECKSUM: &str = "lb's tunnels have no checksum";
pub const NO_SYNC: &str =
    "lb does not speak IPVS's sync protocol; set peers and sync_key_file for its own, as docs/sync.md says";
pub const NO_FIN_TIMEOUT: &str = "close_timeout says how long lb counts a flow that its client has closed";

/// The longest timeout that either program takes: 31 days.
pub const MAX_SECONDS: u32 = 31 * 86_400;
/// What both programs give persistence that names no timeout.
pub const PERSISTENCE_TIMEOUT: Duration = Duration::from_mins(6);

#[derive(Default)]
pub struct Setup {
    pub servers: Vec<VirtualServer>,
    /// The addresses that VRRP holds, and where.
    pub floating: Vec<(IpAddr, Option<InterfaceName>)>,
    /// The addresses that this host is known to have.
    pub own_addresses: Vec<IpAddr>,
    /// The other hosts that VRRP names.
    pub peers: Vec<IpAddr>,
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
    pub scheduler: (Scheduler, Line),
    /// The flag `sh-port` or `mh-port`.
    pub hashes_port: bool,
    /// The flag `ops`.
    pub one_packet: Option<Line>,
    pub persistence: Option<(Duration, Line)>,
    /// Clients that are equal under it count as one for persistence.
    pub netmask: Option<(Netmask, Line)>,
    pub servers: Vec<RealServer>,
    /// It takes over while the others lack the quorum.
    pub sorry_server: Option<RealServer>,
    /// A sum of weights.
    pub quorum: Option<(u32, Line)>,
    pub hysteresis: Option<(u32, Line)>,
    /// For gaining and losing the quorum.
    pub notify: Vec<Notify>,
}

impl VirtualServer {
    pub fn new(line: &Line, addresses: Vec<Endpoint>, protocol: Protocol) -> Self {
        Self {
            line: line.clone(),
            name: None,
            addresses,
            protocol,
            scheduler: (Scheduler::Wlc, line.clone()),
            hashes_port: false,
            one_packet: None,
            persistence: None,
            netmask: None,
            servers: Vec::new(),
            sorry_server: None,
            quorum: None,
            hysteresis: None,
            notify: Vec::new(),
        }
    }
}

pub struct RealServer {
    pub address: Endpoint,
    pub weight: (u32, Line),
    pub forwarding: (Forwarding, Line),
    pub upper_threshold: Option<(NonZeroU32, Line)>,
    pub lower_threshold: Option<(NonZeroU32, Line)>,
    /// The line by which a failure gives it weight 0, in place of removing it.
    pub inhibited: Option<Line>,
    /// A check with no port or address goes to the server's.
    pub checks: Vec<(Check, Line)>,
    pub notify: Vec<Notify>,
}

impl RealServer {
    pub fn new(address: Endpoint, forwarding: (Forwarding, Line)) -> Self {
        Self {
            weight: (1, address.line.clone()),
            address,
            forwarding,
            upper_threshold: None,
            lower_threshold: None,
            inhibited: None,
            checks: Vec::new(),
            notify: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheduler {
    Rr,
    Wrr,
    Lc,
    Wlc,
    Sed,
    Nq,
    Twos,
    Sh,
    Mh,
    Fo,
    Ovf,
    Dh,
    Lblc,
    Lblcr,
}

impl Keyword for Scheduler {
    const WHAT: &'static str = "scheduler";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("rr", Self::Rr),
        ("wrr", Self::Wrr),
        ("lc", Self::Lc),
        ("wlc", Self::Wlc),
        ("sed", Self::Sed),
        ("nq", Self::Nq),
        ("twos", Self::Twos),
        ("sh", Self::Sh),
        ("mh", Self::Mh),
        ("fo", Self::Fo),
        ("ovf", Self::Ovf),
        ("dh", Self::Dh),
        ("lblc", Self::Lblc),
        ("lblcr", Self::Lblcr),
    ];
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Forwarding {
    Direct,
    Ipip,
    Gue(NonZeroU16),
    Gre,
    Nat,
    /// Only in forks of IPVS.
    FullNat,
}

#[derive(Clone, Copy)]
pub enum Netmask {
    V4(Ipv4Addr),
    /// The length of a prefix.
    V6(u8),
}

impl Netmask {
    /// IPv4 has a mask with dots, and IPv6 a length.
    pub fn parse(word: &str) -> Option<Self> {
        let length = word.parse().ok().filter(|length| (1..=128).contains(length));
        length.map(Self::V6).or(word.parse().ok().map(Self::V4))
    }

    pub fn suits(self, ip: IpAddr) -> bool {
        matches!(self, Self::V4(_)) == ip.is_ipv4()
    }
}

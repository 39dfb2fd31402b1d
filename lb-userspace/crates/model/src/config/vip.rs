//! A virtual address, with its ports and protocol.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use lb_common::flow::Protocol;

use super::address::{parse_ip, parse_port, split_port};
use super::serde_as_text;
use crate::problem::{Problem, Quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortRange {
    pub first: u16,
    pub last: u16,
}

impl PortRange {
    pub const ALL: Self = Self { first: 1, last: u16::MAX };

    pub fn single(self) -> Option<u16> {
        (self.first == self.last).then_some(self.first)
    }

    pub fn contains(self, port: u16) -> bool {
        (self.first..=self.last).contains(&port)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// Of two ranges that share a port, the narrower wins.
    pub fn width(self) -> u16 {
        self.last - self.first
    }
}

impl FromStr for PortRange {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        if text.trim() == "*" {
            return Ok(Self::ALL);
        }
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let (first, last) = (parse_port(first)?.get(), parse_port(last)?.get());
        if first > last {
            let problem = Problem::new(format!("the port range {first}-{last} runs backwards"));
            return Err(problem.help(format!("write {last}-{first}")));
        }
        Ok(Self { first, last })
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.single() {
            Some(port) => write!(f, "{port}"),
            None if *self == Self::ALL => f.write_str("*"),
            None => write!(f, "{}-{}", self.first, self.last),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vip {
    pub address: IpAddr,
    pub protocol: Protocol,
    pub ports: PortRange,
}

serde_as_text!(Vip);

impl Vip {
    /// Whether some port of one address is in both lists.
    pub fn any_overlap(these: &[Self], those: &[Self]) -> bool {
        let overlap = |a: &Self, b: &Self| {
            (a.address, a.protocol) == (b.address, b.protocol) && a.ports.overlaps(b.ports)
        };
        these.iter().any(|a| those.iter().any(|b| overlap(a, b)))
    }

    /// Those of `these` with a port that none of `those` has.
    pub fn not_covered<'a>(
        these: impl IntoIterator<Item = &'a Self>,
        those: impl IntoIterator<Item = &'a Self>,
    ) -> Vec<Self> {
        let mut those: Vec<_> = those.into_iter().collect();
        those.sort_unstable();
        let is_covered = |vip: &Self| {
            let key = |it: &Self| (it.address, it.protocol);
            let first = those.partition_point(|it| key(it) < key(vip));
            let mut next_port = u32::from(vip.ports.first);
            for other in those[first..].iter().take_while(|it| key(it) == key(vip)) {
                if u32::from(other.ports.first) <= next_port {
                    next_port = next_port.max(u32::from(other.ports.last) + 1);
                }
            }
            next_port > vip.ports.last.into()
        };
        these.into_iter().copied().filter(|vip| !is_covered(vip)).collect()
    }
}

impl FromStr for Vip {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let (endpoint, protocol) = text.rsplit_once('/').unwrap_or((text, "tcp"));
        let (address, Some(ports)) = split_port(endpoint) else {
            return Err(Problem::new(format!("the VIP {} has no port", Quoted(text)))
                .help("write it as 203.0.113.10:80, 203.0.113.10:53/udp or [2001:db8::1]:443"));
        };
        let protocol = match protocol.trim().to_ascii_lowercase().as_str() {
            "tcp" => Protocol::Tcp,
            "udp" => Protocol::Udp,
            _ => return Err(Problem::unknown("protocol", protocol, &["tcp", "udp"])),
        };
        Ok(Self { address: parse_ip(address)?, protocol, ports: ports.parse()? })
    }
}

pub fn protocol_word(protocol: Protocol) -> &'static str {
    if protocol == Protocol::Tcp { "tcp" } else { "udp" }
}

impl fmt::Display for Vip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = protocol_word(self.protocol);
        match self.address {
            IpAddr::V4(address) => write!(f, "{address}:{}/{protocol}", self.ports),
            IpAddr::V6(address) => write!(f, "[{address}]:{}/{protocol}", self.ports),
        }
    }
}

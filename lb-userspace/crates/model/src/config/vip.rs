//! A virtual address or a prefix of them, with its ports and protocol.

use std::cmp::Reverse;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use lb_common::flow::Protocol;

use super::address::{parse_ip, parse_port, split_port};
use super::{Prefix, serde_as_text};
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
    prefix: Prefix,
    pub protocol: Protocol,
    pub ports: PortRange,
}

serde_as_text!(Vip);

impl Vip {
    pub fn new(prefix: impl Into<Prefix>, protocol: Protocol, ports: PortRange) -> Self {
        Self { prefix: prefix.into(), protocol, ports }
    }

    pub fn prefix(&self) -> Prefix {
        self.prefix
    }

    /// Its only address, or the first of its prefix.
    pub fn address(&self) -> IpAddr {
        self.prefix.network()
    }

    /// Of two VIPs that a packet fits, the greater takes it: the longer prefix, and then the narrower range.
    pub fn precedence(&self) -> (u8, Reverse<u16>) {
        (self.prefix.length(), Reverse(self.ports.width()))
    }

    /// Whether some packet fits both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.protocol == other.protocol
            && self.ports.overlaps(other.ports)
            && self.prefix.overlaps(other.prefix)
    }

    /// Whether every packet that fits `other` fits this too.
    pub fn covers(&self, other: &Self) -> bool {
        let has_ports = self.ports.contains(other.ports.first) && self.ports.contains(other.ports.last);
        self.protocol == other.protocol && has_ports && self.prefix.contains(other.prefix)
    }

    /// Whether some port of one address is in both lists.
    pub fn any_overlap(these: &[Self], those: &[Self]) -> bool {
        these.iter().any(|one| those.iter().any(|other| one.overlaps(other)))
    }

    /// Those of `these` with a port that none of `those` has, for all their addresses.
    pub fn not_covered<'a>(
        these: impl IntoIterator<Item = &'a Self>,
        those: impl IntoIterator<Item = &'a Self>,
    ) -> Vec<Self> {
        let (mut singles, prefixes): (Vec<&Self>, Vec<_>) =
            those.into_iter().partition(|it| it.prefix.is_single());
        singles.sort_unstable();
        let is_covered = |vip: &Self| {
            let first = singles.partition_point(|it| it.prefix < vip.prefix);
            let alike = singles[first..].iter().take_while(|it| it.prefix == vip.prefix);
            let around = alike.chain(prefixes.iter().filter(|it| it.prefix.contains(vip.prefix)));
            let mut ranges: Vec<_> =
                around.filter(|it| it.protocol == vip.protocol).map(|it| it.ports).collect();
            ranges.sort_unstable();
            let mut next_port = u32::from(vip.ports.first);
            for ports in ranges {
                if u32::from(ports.first) <= next_port {
                    next_port = next_port.max(u32::from(ports.last) + 1);
                }
            }
            next_port > vip.ports.last.into()
        };
        these.into_iter().copied().filter(|vip| !is_covered(vip)).collect()
    }
}

/// An address that a host can have, or a prefix that starts with one.
pub fn parse_vip_prefix(text: &str) -> Result<Prefix, Problem> {
    if !text.contains('/') {
        return parse_ip(text).map(Prefix::from);
    }
    let prefix: Prefix = text.parse()?;
    parse_ip(&prefix.network().to_string()).map(|_| prefix)
}

impl FromStr for Vip {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let is_length = |suffix: &str| suffix.trim_start().starts_with(|it: char| it.is_ascii_digit());
        let (endpoint, protocol) = match text.rsplit_once('/') {
            Some((endpoint, suffix)) if !is_length(suffix) => (endpoint, suffix),
            _ => (text, "tcp"),
        };
        // After a prefix's length, a colon can only start the port.
        let after_length = endpoint.rsplit_once(':').filter(|(prefix, _)| prefix.contains('/'));
        let (prefix, Some(ports)) =
            after_length.map_or_else(|| split_port(endpoint), |(it, ports)| (it, Some(ports)))
        else {
            return Err(Problem::new(format!("the VIP {} has no port", Quoted(text))).help(
                "write it as 203.0.113.10:80, 203.0.113.10:53/udp, [2001:db8::1]:443 or 203.0.113.64/28:443",
            ));
        };
        let protocol = match protocol.trim().to_ascii_lowercase().as_str() {
            "tcp" => Protocol::Tcp,
            "udp" => Protocol::Udp,
            _ => return Err(Problem::unknown("protocol", protocol, &["tcp", "udp"])),
        };
        Ok(Self { prefix: parse_vip_prefix(prefix)?, protocol, ports: ports.parse()? })
    }
}

pub fn protocol_word(protocol: Protocol) -> &'static str {
    if protocol == Protocol::Tcp { "tcp" } else { "udp" }
}

impl fmt::Display for Vip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = protocol_word(self.protocol);
        let Self { prefix, ports, .. } = self;
        if prefix.is_ipv4() {
            write!(f, "{prefix}:{ports}/{protocol}")
        } else {
            write!(f, "[{prefix}]:{ports}/{protocol}")
        }
    }
}

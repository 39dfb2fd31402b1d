//! The addresses that a cluster's Services can be given.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange, Ipv6AddrRange};

use super::export::{unless, word, words};
use super::field::{Field, Parsed, each, missing, optional};
use super::schema::PoolKeys;
use super::{Prefix, parse_ip};
use crate::problem::{Problem, Quoted};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressPool {
    pub name: String,
    pub ranges: Vec<AddressRange>,
    /// Whether a Service that names neither a pool nor an address may get one of these.
    pub auto_assign: bool,
}

impl AddressPool {
    const DEFAULT_NAME: &str = "default";

    pub fn new(ranges: Vec<AddressRange>) -> Self {
        Self { name: Self::DEFAULT_NAME.into(), ranges, auto_assign: true }
    }

    pub fn contains(&self, ip: IpAddr) -> bool {
        self.ranges.iter().any(|range| range.contains(ip))
    }

    pub(super) fn read(Field { key, offset, value: keys }: Field<PoolKeys>) -> Parsed<Self> {
        let ranges = each(keys.addresses, |it| it.parse())?;
        if ranges.is_empty() {
            return Err(missing(&key, offset, "addresses", "[\"203.0.113.0/28\"]"));
        }
        let name = optional(keys.name, |it| {
            let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
            if (1..=64).contains(&it.value.len()) && it.value.chars().all(is_plain) {
                return Ok(it.value.clone());
            }
            let problem = Problem::new(format!("{} cannot name a pool", Quoted(&it.value)));
            Err(it.fail(problem.help("use up to 64 letters, digits, '-', '_' and '.'")))
        })?;
        Ok(Self {
            name: name.unwrap_or_else(|| Self::DEFAULT_NAME.into()),
            ranges,
            auto_assign: keys.auto_assign.is_none_or(|it| it.value),
        })
    }

    pub(super) fn keys(&self) -> PoolKeys {
        PoolKeys {
            name: Some(word(&self.name)),
            addresses: words(&self.ranges),
            auto_assign: unless(&true, self.auto_assign).map(Field::new),
        }
    }
}

/// From `first` to `last`, which are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressRange {
    first: IpAddr,
    last: IpAddr,
    /// If it was written as one.
    network: Option<Prefix>,
}

impl AddressRange {
    pub fn is_ipv4(self) -> bool {
        self.first.is_ipv4()
    }

    pub fn contains(self, ip: IpAddr) -> bool {
        (self.first..=self.last).contains(&ip)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// Those that are given out unasked. Many hosts and routers take no packet for a network's first address, nor in
    /// IPv4 for its last.
    pub fn assignable(self) -> impl Iterator<Item = IpAddr> {
        let all: IpAddrRange = match (self.first, self.last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => Ipv4AddrRange::new(first, last).into(),
            (IpAddr::V6(first), IpAddr::V6(last)) => Ipv6AddrRange::new(first, last).into(),
            _ => unreachable!("a range has one family"),
        };
        let has_edges = self.network.is_some_and(|it| it.host_bits() > 1);
        all.filter(move |&ip| !(has_edges && (ip == self.first || ip == self.last && ip.is_ipv4())))
    }

    /// How many those are, up to `u64::MAX`.
    pub fn size(self) -> u64 {
        let number = |ip| match ip {
            IpAddr::V4(ip) => u128::from(ip.to_bits()),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        let edges = if self.network.is_some_and(|it| it.host_bits() > 1) {
            1 + u128::from(self.is_ipv4())
        } else {
            0
        };
        (number(self.last) - number(self.first) - edges).saturating_add(1).try_into().unwrap_or(u64::MAX)
    }
}

impl From<Prefix> for AddressRange {
    fn from(prefix: Prefix) -> Self {
        Self { first: prefix.network(), last: IpNet::from(prefix).broadcast(), network: Some(prefix) }
    }
}

impl FromStr for AddressRange {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let help = "write it as 203.0.113.0/28, 203.0.113.10-203.0.113.50 or 2001:db8::/120";
        let range = match text.split_once('-') {
            Some((first, last)) => {
                let end = |text| parse_ip(text).map_err(|problem| problem.help(help));
                Self { first: end(first)?, last: end(last)?, network: None }
            }
            None => Self::from(super::parse_vip_prefix(text)?),
        };
        if range.first.is_ipv4() != range.last.is_ipv4() || range.first > range.last {
            return Err(Problem::new(format!("{} is not a range of addresses", Quoted(text))).help(help));
        }
        Ok(range)
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.network {
            Some(network) => network.fmt(f),
            None => write!(f, "{}-{}", self.first, self.last),
        }
    }
}

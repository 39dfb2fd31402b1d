//! A network of addresses, as in a list of clients or in a VIP.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;
use lb_common::vip_map::SMALL_PREFIX_BITS;

use super::serde_as_text;
use crate::problem::{Problem, Quoted};

/// It has no host bits set. A prefix sorts right before those that lie in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    network: IpAddr,
    length: u8,
}

serde_as_text!(Prefix);

/// The bits that IPv4 addresses have in front of them in their IPv6 form.
const MAPPED_BITS: u8 = 96;

fn full_length(ip: IpAddr) -> u8 {
    if ip.is_ipv4() { 32 } else { 128 }
}

impl Prefix {
    /// The one of this length that has `ip`.
    pub fn around(ip: IpAddr, length: u8) -> Self {
        let length = length.min(full_length(ip));
        Self { network: IpNet::new_assert(ip, length).network(), length }
    }

    pub fn network(self) -> IpAddr {
        self.network
    }

    pub fn length(self) -> u8 {
        self.length
    }

    pub fn host_bits(self) -> u8 {
        full_length(self.network) - self.length
    }

    pub fn is_ipv4(self) -> bool {
        self.network.is_ipv4()
    }

    pub fn is_single(self) -> bool {
        self.host_bits() == 0
    }

    /// Whether it has too many addresses to handle each by itself.
    pub fn is_wide(self) -> bool {
        self.host_bits() > SMALL_PREFIX_BITS
    }

    /// Its network as a number, with IPv4 in its IPv6 form.
    pub fn bits(self) -> u128 {
        match self.network {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
            IpAddr::V6(ip) => ip.to_bits(),
        }
    }

    fn nth(self, index: u32) -> IpAddr {
        match self.network {
            IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() | index).into(),
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() | u128::from(index)).into(),
        }
    }

    /// Each of them, or none if it is wide.
    pub fn addresses(self) -> impl Iterator<Item = IpAddr> {
        let count = if self.is_wide() { 0 } else { 1 << self.host_bits() };
        (0..count).map(move |index| self.nth(index))
    }

    /// An address that stands for it in a check. Hosts treat a network's own address specially.
    pub fn first_host(self) -> IpAddr {
        self.nth((!self.is_single()).into())
    }

    pub fn contains(self, other: impl Into<Self>) -> bool {
        let other = other.into();
        let differing = (self.bits() ^ other.bits()).checked_shr(self.host_bits().into()).unwrap_or(0);
        self.is_ipv4() == other.is_ipv4() && self.length <= other.length && differing == 0
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other) || other.contains(self)
    }

    /// The single addresses among these, and the rest.
    pub fn split_singles(all: impl IntoIterator<Item = Self>) -> (Vec<IpAddr>, Vec<Self>) {
        let (singles, others): (Vec<_>, _) = all.into_iter().partition(|it| it.is_single());
        (singles.into_iter().map(Self::network).collect(), others)
    }
}

impl From<IpAddr> for Prefix {
    fn from(ip: IpAddr) -> Self {
        Self { network: ip, length: full_length(ip) }
    }
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        Self::around(net.addr(), net.prefix_len())
    }
}

impl From<Prefix> for IpNet {
    fn from(prefix: Prefix) -> Self {
        Self::new_assert(prefix.network, prefix.length)
    }
}

impl FromStr for Prefix {
    type Err = Problem;

    /// A bare address is a prefix of one. Spaces around it and brackets are allowed.
    fn from_str(text: &str) -> Result<Self, Problem> {
        let refusal = || {
            Problem::new(format!("{} is not an address or a prefix", Quoted(text.trim())))
                .help("write one such as 192.0.2.0/24, 2001:db8::/32 or 192.0.2.7")
        };
        let bare = text.trim().trim_start_matches('[');
        let (address, length) = bare.split_once('/').map_or((bare, None), |(it, length)| (it, Some(length)));
        let ip: IpAddr = address.trim_end_matches(']').parse().map_err(|_| refusal())?;
        let length = match length {
            Some(digits) => digits.trim_end_matches(']').parse().map_err(|_| refusal())?,
            None => full_length(ip),
        };
        if length > full_length(ip) {
            return Err(refusal().because(format!("its length is more than {}", full_length(ip))));
        }
        let (ip, length) = match ip.to_canonical() {
            ipv4 if ipv4 != ip && length >= MAPPED_BITS => (ipv4, length - MAPPED_BITS),
            _ => (ip, length),
        };
        let prefix = Self::around(ip, length);
        if prefix.network != ip {
            return Err(Problem::new(format!("{ip}/{length} has bits set beyond its length"))
                .help(format!("write {prefix} for the network, or {ip} for that address alone")));
        }
        Ok(prefix)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_single() { self.network.fmt(f) } else { write!(f, "{}/{}", self.network, self.length) }
    }
}

/// Prefixes, most of which are single addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixSet {
    singles: BTreeSet<IpAddr>,
    others: BTreeSet<Prefix>,
}

impl PrefixSet {
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.singles.contains(&ip) || self.others.iter().any(|prefix| prefix.contains(ip))
    }
}

impl FromIterator<Prefix> for PrefixSet {
    fn from_iter<I: IntoIterator<Item = Prefix>>(prefixes: I) -> Self {
        let (singles, others) = Prefix::split_singles(prefixes);
        Self { singles: singles.into_iter().collect(), others: others.into_iter().collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        text.parse::<Prefix>().map(|it| it.to_string()).map_err(|problem| problem.to_string())
    }

    #[test]
    fn each_way_to_write_a_prefix_reads_as_one() {
        for (text, meant) in [
            (" 192.0.2.7/32 ", "192.0.2.7"),
            ("::ffff:192.0.2.0/120", "192.0.2.0/24"),
            ("[2001:DB8::]/32", "2001:db8::/32"),
            ("[2001:db8::/32]", "2001:db8::/32"),
            ("::/0", "::/0"),
        ] {
            assert_eq!(read(text).as_deref(), Ok(meant));
        }
        assert!(read("192.0.2.7/24").unwrap_err().contains("write 192.0.2.0/24 for the network"));
        for wrong in ["", "/", "192.0.2.0/33", "192.0.2.0/", "192.0.2", "10.0.0.0/255.0.0.0", "example.com"] {
            assert!(read(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_prefix_has_no_address_of_the_other_family() {
        let [all_ipv6, all_ipv4, one]: [Prefix; 3] =
            ["::/0", "0.0.0.0/0", "192.0.2.7"].map(|it| it.parse().unwrap());
        assert!(all_ipv4.contains(one) && !all_ipv6.contains(one) && !one.contains(all_ipv4));
    }
}

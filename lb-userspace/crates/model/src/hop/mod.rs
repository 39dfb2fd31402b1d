//! How a backend is reached, as the host has found it.

mod caveat;
mod vip_addresses;

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use lb_common::flow::split_mix;

pub use self::caveat::{Caveat, Outage};
pub use self::vip_addresses::VipAddresses;
use crate::reason::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// None for what no single interface can have.
    pub fn unicast(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self).filter(|mac| mac.0[0] & 1 == 0 && mac.0 != [0; 6])
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Neighbour {
    pub ifindex: u32,
    pub ip: IpAddr,
}

/// The sender of an ARP request or a neighbour solicitation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asker {
    pub mac: Mac,
    /// With none, the question is a probe for a duplicate address, and changes no neighbour's table.
    pub ip: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    pub way: Way,
    /// The backend's, or its gateway's.
    pub mac: Mac,
    /// The route's, or less if a router on the way said so.
    pub mtu: u32,
}

/// The part of a hop that the routing table gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    /// On the route's interface, which may be a VLAN.
    pub neighbour: Neighbour,
    pub interface: Arc<str>,
    pub asker: Asker,
    pub gateway: Option<IpAddr>,
    /// The attached interface that the frames leave by.
    pub ifindex: u32,
    pub vlan: u16,
    pub mtu: u32,
    /// Our address in the backend's family.
    pub source: IpAddr,
    /// And in the other, for probes of a VIP in that one.
    pub other_source: Option<IpAddr>,
    pub routing: Routing,
}

/// What a route has beyond one plain next hop.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routing {
    /// The index of the VRF that the route was found in.
    pub vrf: Option<u32>,
    pub is_multipath: bool,
    /// The backend is an address of this host, so there is no neighbour to send to.
    pub is_own_host: bool,
    pub caveats: Vec<Caveat>,
}

impl Routing {
    /// Whether the packets of the host's own sockets may go another way than those that lb forwards.
    pub fn may_differ_from_kernel(&self) -> bool {
        self.is_multipath || self.caveats.iter().any(|it| matches!(it, Caveat::Encapsulation { .. }))
    }

    /// The interface and gateway of each next hop at which the kernel's packets would be lost too.
    pub fn failed_next_hops(&self) -> impl Iterator<Item = (u32, Option<IpAddr>)> {
        self.caveats.iter().filter_map(|caveat| match *caveat {
            Caveat::UnusableNextHop {
                ifindex, gateway, outage: Outage::Silent | Outage::LinkDown, ..
            } => Some((ifindex, gateway)),
            _ => None,
        })
    }

    pub fn has_failed_next_hop(&self) -> bool {
        self.failed_next_hops().next().is_some()
    }
}

/// How much a backend prefers one next hop of a multipath route. This is weighted rendezvous hashing: the backends of a
/// gateway that fails spread over the others by weight, and no other backend moves.
pub fn preference(backend: IpAddr, next_hop: Neighbour, weight: u32) -> f64 {
    let mix = |seed: u64, ip: IpAddr| {
        let bits = match ip {
            IpAddr::V4(ip) => ip.to_bits().into(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        split_mix(split_mix(seed, (bits >> 64) as u64), bits as u64)
    };
    let hash = mix(mix(next_hop.ifindex.into(), next_hop.ip), backend);
    let uniform = ((hash >> 12) as f64 + 0.5) / (1_u64 << 52) as f64;
    f64::from(weight) / -uniform.ln()
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Reach {
    #[default]
    Resolving,
    Found(Arc<Hop>),
    /// Our own link is down. That says nothing of the backend, so it keeps its slots and its health.
    Stalled(Arc<Hop>),
    Lost(Reason),
    /// Our own link is down, and was when we first looked. That says nothing of the backend either.
    Blind(Reason),
    /// The last process left a path in the maps, which stands until this one knows better.
    Inherited,
}

impl Reach {
    pub fn hop(&self) -> Option<&Arc<Hop>> {
        match self {
            Self::Found(hop) | Self::Stalled(hop) => Some(hop),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    #[test]
    fn backends_spread_over_next_hops_by_weight() {
        let families: [fn(u32) -> IpAddr; 2] =
            [|n| Ipv4Addr::from_bits(n).into(), |n| Ipv6Addr::from_bits(u128::from(n) << 64).into()];
        for address in families {
            let gateway = |n| Neighbour { ifindex: 2, ip: address(n) };
            let prefers_heavy =
                |&n: &u32| preference(address(n), gateway(1), 3) > preference(address(n), gateway(2), 1);
            assert!((2850..3150).contains(&(100..4100).filter(prefers_heavy).count()));
        }
    }
}

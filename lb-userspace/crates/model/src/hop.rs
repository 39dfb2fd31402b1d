//! How a backend is reached, as the host has found it.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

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

//! What is amiss with a way to a backend that lb uses all the same.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// Why a next hop cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outage {
    /// It does not answer ARP or neighbour discovery.
    Silent,
    LinkDown,
    /// lb is not attached to its interface.
    NotAttached,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Caveat {
    /// Another next hop of a multipath route.
    UnusableNextHop { interface: String, ifindex: u32, gateway: Option<IpAddr>, outage: Outage },
    /// The route has `encap`, as for MPLS or segment routing.
    Encapsulation { encap: String },
    /// The host's address on the route's interface is a VIP, so another interface's stands in.
    BorrowedSource { vip: IpAddr, source: IpAddr },
    /// The host has no address to send from but a VIP to which no answer comes back.
    VipSource { vip: IpAddr },
    /// One that only a newer daemon knows.
    #[serde(other)]
    Other,
}

impl Caveat {
    pub fn is_about_source(&self) -> bool {
        matches!(self, Self::BorrowedSource { .. } | Self::VipSource { .. })
    }
}

impl fmt::Display for Caveat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnusableNextHop { interface, gateway, outage, .. } => {
                let name = gateway.map_or_else(|| "next hop".to_owned(), |ip| format!("gateway {ip}"));
                let why = match outage {
                    Outage::Silent => "it does not answer",
                    Outage::LinkDown => "the link is down",
                    Outage::NotAttached => "lb is not attached there",
                };
                write!(f, "its route's {name} on {interface} is not used: {why}")
            }
            Self::Encapsulation { encap } => {
                write!(f, "its route has \"encap {encap}\", which lb does not add to packets")
            }
            Self::BorrowedSource { vip, source } => {
                write!(
                    f,
                    "this host's address {vip} is a VIP, so lb sends from {source}, of another interface"
                )
            }
            Self::VipSource { vip } => {
                write!(
                    f,
                    "this host has only the VIP {vip} to send from, and answers to that do not reach it"
                )
            }
            Self::Other => f.write_str("its route has a flaw that this release does not know"),
        }
    }
}

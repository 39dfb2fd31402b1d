//! A snapshot of the interfaces and addresses, seen from those that lb is attached to.

use std::io;
use std::net::IpAddr;

use lb_common::vip_map::{Ingress, MAX_INGRESSES};
use lb_model::config::InterfaceName;
use lb_model::hop::{Mac, Neighbour};
use lb_model::plan::OwnAddress;
use lb_model::problem::Problem;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use rustc_hash::FxHashMap;

use super::address::HostAddress;
use super::link::Lower;
use super::{Link, Netlink};

#[derive(Clone, Default, PartialEq)]
pub struct Topology {
    pub links: Vec<Link>,
    pub addresses: Vec<HostAddress>,
    /// The operator's own entries, which lb does not question.
    pub permanent: FxHashMap<Neighbour, Mac>,
    /// The interfaces with the program on them, in the config's order.
    pub attached: Vec<u32>,
}

impl Topology {
    pub fn read(netlink: &mut Netlink, interfaces: &[InterfaceName]) -> io::Result<Self> {
        let links = Link::all(netlink)?;
        let index = |name: &InterfaceName| {
            links.iter().find(|link| link.name == name.as_str()).map(|link| link.index)
        };
        let neighbours = netlink.dump(&Message::GetNeighbour(NeighbourMessage::default()))?;
        Ok(Self {
            attached: interfaces.iter().filter_map(index).collect(),
            addresses: HostAddress::all(netlink)?,
            permanent: neighbours.iter().filter_map(permanent).collect(),
            links,
        })
    }

    pub fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    pub fn named(&self, name: &InterfaceName) -> Result<&Link, Problem> {
        self.links.iter().find(|link| link.name == name.as_str()).ok_or_else(|| {
            let names: Vec<_> =
                self.links.iter().filter(|it| it.mac.is_some()).map(|it| it.name.as_str()).collect();
            Problem {
                error: format!("there is no interface {name}"),
                ..Problem::unknown("interface", name.as_str(), &names)
            }
        })
    }

    pub fn attached_links(&self) -> impl Iterator<Item = &Link> {
        self.attached.iter().filter_map(|&index| self.link(index))
    }

    /// The attached interface that carries this one's frames, and their tag.
    pub fn carrier(&self, link: &Link) -> Option<Lower> {
        if self.attached.contains(&link.index) {
            return Some(Lower { index: link.index, vlan: 0 });
        }
        let lower = link.lower?;
        let below = self.carrier(self.link(lower.index)?)?;
        // The data path writes one tag at most.
        (lower.vlan == 0 || below.vlan == 0)
            .then_some(Lower { index: below.index, vlan: lower.vlan.max(below.vlan) })
    }

    /// The attached interfaces, then the VLANs and macvlans on them.
    pub fn served_links(&self) -> impl Iterator<Item = &Link> {
        let uppers =
            self.links.iter().filter(|it| !self.attached.contains(&it.index) && self.carrier(it).is_some());
        self.attached_links().chain(uppers)
    }

    pub fn ingresses(&self) -> Vec<Ingress> {
        let mut ingresses: Vec<Ingress> = Vec::new();
        for (mac, carrier) in self.served_links().filter_map(|link| link.mac.zip(self.carrier(link))) {
            match ingresses.iter_mut().find(|ingress| ingress.mac == mac.0) {
                Some(ingress) if ingress.ifindex != carrier.index => ingress.ifindex = 0,
                Some(_) => {}
                None => ingresses.push(Ingress {
                    mac: mac.0,
                    is_used: 1,
                    ifindex: carrier.index,
                    mtu: self.link(carrier.index).map_or(0, |link| link.mtu.min(u16::MAX.into())),
                }),
            }
        }
        ingresses.truncate(MAX_INGRESSES);
        ingresses
    }

    pub fn own_addresses(&self) -> Vec<OwnAddress> {
        const LOOPBACK: u32 = 1;
        let served: Vec<_> = self.served_links().map(|link| link.index).collect();
        let own = |it: &HostAddress| OwnAddress {
            ip: it.ip(),
            is_served: served.contains(&it.ifindex) || it.ifindex == LOOPBACK && !it.ip().is_loopback(),
        };
        self.addresses.iter().filter(|it| !it.is_vip()).map(own).collect()
    }

    /// An address to send from: one of this interface if it has any, and no VIP.
    pub fn own_address(&self, ifindex: u32, ipv4: bool, is_vip: impl Fn(IpAddr) -> bool) -> Option<IpAddr> {
        let is_link_local = |ip: IpAddr| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        let usable = self.addresses.iter().filter(|it| {
            it.ip().is_ipv4() == ipv4
                && !it.is_vip()
                && !it.ip().is_loopback()
                && !is_link_local(it.ip())
                && !is_vip(it.ip())
        });
        usable.min_by_key(|it| it.ifindex != ifindex).map(HostAddress::ip)
    }
}

fn permanent(message: &Message) -> Option<(Neighbour, Mac)> {
    let Message::NewNeighbour(message) = message else { return None };
    let (mut ip, mut mac) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => ip = Some(IpAddr::from(*it)),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(it)) => ip = Some(IpAddr::from(*it)),
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::unicast(bytes),
            _ => {}
        }
    }
    (message.header.state == NeighbourState::Permanent)
        .then_some((Neighbour { ifindex: message.header.ifindex, ip: ip? }, mac?))
}

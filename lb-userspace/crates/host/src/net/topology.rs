//! A snapshot of the interfaces and addresses, seen from those that lb is attached to.

use std::io;
use std::net::IpAddr;

use lb_common::vip_map::{Ingress, MAX_INGRESSES};
use lb_model::config::InterfaceName;
use lb_model::hop::{Mac, Neighbour};
use lb_model::plan::OwnAddress;
use lb_model::problem::Problem;
use rustc_hash::FxHashMap;

use super::address::HostAddress;
use super::link::Lower;
use super::routing::Rule;
use super::{Link, Netlink, kernel_neighbours};

#[derive(Clone, Default, PartialEq)]
pub struct Topology {
    pub links: Vec<Link>,
    pub addresses: Vec<HostAddress>,
    /// The neighbour entries that an operator or a routing daemon has set, which lb does not question.
    pub permanent: FxHashMap<Neighbour, Mac>,
    pub rules: Vec<Rule>,
    /// The interfaces with the program on them, in the config's order.
    pub attached: Vec<u32>,
}

impl Topology {
    pub fn read(netlink: &mut Netlink, interfaces: &[InterfaceName]) -> io::Result<Self> {
        let links = Link::all(netlink)?;
        let index = |name: &InterfaceName| {
            links.iter().find(|link| link.name == name.as_str()).map(|link| link.index)
        };
        let mut permanent = kernel_neighbours::static_entries(netlink)?;
        // With ARP off, the kernel makes up entries that hold the interface's own address.
        permanent.retain(|neighbour, mac| {
            !links.iter().any(|it| it.index == neighbour.ifindex && it.mac == Some(*mac))
        });
        Ok(Self {
            attached: interfaces.iter().filter_map(index).collect(),
            addresses: HostAddress::all(netlink)?,
            permanent,
            rules: Rule::all(netlink)?,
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

    /// The index of the VRF that an interface is in, or is.
    pub fn vrf_of(&self, ifindex: u32) -> Option<u32> {
        let link = self.link(ifindex)?;
        if link.is_vrf { Some(ifindex) } else { self.vrf_of(link.controller?) }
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

    pub fn holds(&self, ip: IpAddr) -> bool {
        self.addresses.iter().any(|address| address.ip() == ip)
    }

    /// The attached interfaces, then the VLANs and macvlans on them.
    pub fn served_links(&self) -> impl Iterator<Item = &Link> {
        let uppers =
            self.links.iter().filter(|it| !self.attached.contains(&it.index) && self.carrier(it).is_some());
        self.attached_links().chain(uppers)
    }

    pub fn ingresses(&self) -> Vec<Ingress> {
        let mut ingresses = self.all_ingresses();
        ingresses.truncate(MAX_INGRESSES);
        ingresses
    }

    /// Names the interfaces whose MAC addresses the data path has no room for.
    pub fn excess_macs(&self) -> Option<Problem> {
        let all = self.all_ingresses();
        let excess = all.get(MAX_INGRESSES..)?;
        let first = Mac(excess.first()?.mac);
        let name = &self.served_links().find(|link| link.mac == Some(first))?.name;
        let others = if excess.len() > 1 { format!(" and {} more", excess.len() - 1) } else { String::new() };
        let problem = Problem::new(format!("lb takes no frames for the MAC address of {name}{others}"))
            .because(format!(
                "its interfaces, with the VLANs and macvlans on them, have {} MAC addresses, and it has room for {MAX_INGRESSES}",
                all.len()
            ))
            .help("remove some, or let them share the MAC address of the interface beneath");
        Some(problem)
    }

    fn all_ingresses(&self) -> Vec<Ingress> {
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

    /// The addresses that the host could send from on this interface: those of its VRF that lb did not add.
    pub(super) fn sources(&self, ifindex: u32, ipv4: bool) -> impl Iterator<Item = &HostAddress> {
        let is_link_local = |ip: IpAddr| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        let vrf = self.vrf_of(ifindex);
        self.addresses.iter().filter(move |it| {
            it.ip().is_ipv4() == ipv4
                && !it.is_vip()
                && !it.ip().is_loopback()
                && !is_link_local(it.ip())
                && (it.ifindex == ifindex || self.vrf_of(it.ifindex) == vrf)
        })
    }

    /// An address to send from: one of this interface if it has any, and no VIP.
    pub fn own_address(&self, ifindex: u32, ipv4: bool, is_vip: impl Fn(IpAddr) -> bool) -> Option<IpAddr> {
        let usable = || self.sources(ifindex, ipv4).filter(|it| !is_vip(it.ip()));
        usable().find(|it| it.ifindex == ifindex).or_else(|| usable().next()).map(HostAddress::ip)
    }
}

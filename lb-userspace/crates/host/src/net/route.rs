//! Asks the kernel how it would reach an address.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteLwEnCapType, RouteMessage, RouteMetric, RouteType,
    RouteVia,
};

use super::Netlink;
use super::address::family;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub source: Option<IpAddr>,
    /// Only if it is lower than the interface's.
    pub mtu: Option<u32>,
    pub encapsulation: Option<RouteLwEnCapType>,
    pub is_local: bool,
    pub is_broadcast: bool,
}

/// A message about the route to `destination`.
pub fn message(destination: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family(destination.addr());
    message.header.destination_prefix_length = destination.prefix_len();
    message.attributes.push(RouteAttribute::Destination(destination.addr().into()));
    message
}

pub(super) fn ip_of(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

impl Route {
    /// None if the address is unreachable.
    pub fn to(netlink: &mut Netlink, ip: IpAddr, through: Option<u32>) -> io::Result<Option<Self>> {
        Lookup { through, ..Lookup::to(ip) }.route(netlink)
    }

    pub(super) fn of_attributes(attributes: &[RouteAttribute]) -> Self {
        let mut route = Self::default();
        for attribute in attributes {
            match attribute {
                RouteAttribute::Oif(ifindex) => route.ifindex = *ifindex,
                RouteAttribute::Gateway(gateway) => route.gateway = ip_of(gateway),
                RouteAttribute::Via(RouteVia::Inet6(gateway)) => route.gateway = Some((*gateway).into()),
                RouteAttribute::PrefSource(source) => route.source = ip_of(source),
                RouteAttribute::EncapType(kind) => route.encapsulation = Some(*kind),
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics
                        .iter()
                        .find_map(|it| if let RouteMetric::Mtu(mtu @ 1..) = it { Some(*mtu) } else { None });
                }
                _ => {}
            }
        }
        route
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub source: u16,
    pub destination: u16,
}

/// What `ip route get` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lookup {
    pub to: IpAddr,
    pub from: Option<IpAddr>,
    /// An interface, or a VRF.
    pub through: Option<u32>,
    /// A multipath route may pick its next hop by these.
    pub udp: Option<Ports>,
}

/// These stand for unreachable, prohibit, blackhole and throw routes, a family that is off, and an interface that has gone.
const REFUSALS: [i32; 7] = [
    libc::ENETUNREACH,
    libc::EHOSTUNREACH,
    libc::EACCES,
    libc::EINVAL,
    libc::EAGAIN,
    libc::EOPNOTSUPP,
    libc::ENODEV,
];

impl Lookup {
    pub fn to(to: IpAddr) -> Self {
        Self { to, from: None, through: None, udp: None }
    }

    /// With the one next hop that the kernel picks. None if the address is unreachable.
    pub fn route(self, netlink: &mut Netlink) -> io::Result<Option<Route>> {
        let Some(answer) = self.ask(netlink, RouteFlags::empty())? else { return Ok(None) };
        let route = Route::of_attributes(&answer.attributes);
        Ok(Some(Route {
            source: self.from.or(route.source),
            is_local: answer.header.kind == RouteType::Local,
            is_broadcast: answer.header.kind == RouteType::Broadcast,
            ..route
        }))
    }

    /// The route as its table holds it, with all its next hops.
    pub(super) fn table_entry(self, netlink: &mut Netlink) -> io::Result<Vec<RouteAttribute>> {
        Ok(self.ask(netlink, RouteFlags::FibMatch)?.map(|answer| answer.attributes).unwrap_or_default())
    }

    fn ask(self, netlink: &mut Netlink, flags: RouteFlags) -> io::Result<Option<RouteMessage>> {
        let mut question = message(self.to.into());
        question.header.flags = flags;
        question.attributes.extend(self.through.map(RouteAttribute::Oif));
        if let Some(from) = self.from {
            question.header.source_prefix_length = IpNet::from(from).prefix_len();
            question.attributes.push(RouteAttribute::Source(from.into()));
        }
        if let Some(ports) = self.udp {
            question.attributes.extend([
                RouteAttribute::IpProto(libc::IPPROTO_UDP as u8),
                RouteAttribute::Sport(ports.source),
                RouteAttribute::Dport(ports.destination),
            ]);
        }
        match netlink.request(Message::GetRoute(question), 0).map(|mut answers| answers.pop()) {
            Ok(Some(Message::NewRoute(answer))) => Ok(Some(answer)),
            Err(error) if !error.raw_os_error().is_some_and(|code| REFUSALS.contains(&code)) => Err(error),
            _ => Ok(None),
        }
    }
}

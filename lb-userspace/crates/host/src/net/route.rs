//! Asks the kernel how it would reach an address.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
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
        let mut question = message(ip.into());
        question.attributes.extend(through.map(RouteAttribute::Oif));
        let answer = match netlink.request(Message::GetRoute(question), 0) {
            Ok(mut answers) => answers.pop(),
            Err(error) => {
                // These stand for unreachable, prohibit, blackhole and throw routes, and a family that is off.
                let refusals = [
                    libc::ENETUNREACH,
                    libc::EHOSTUNREACH,
                    libc::EACCES,
                    libc::EINVAL,
                    libc::EAGAIN,
                    libc::EOPNOTSUPP,
                ];
                return if refusals.contains(&error.raw_os_error().unwrap_or(0)) {
                    Ok(None)
                } else {
                    Err(error)
                };
            }
        };
        let Some(Message::NewRoute(answer)) = answer else { return Ok(None) };
        let kind = answer.header.kind;
        let mut route = Self {
            is_local: kind == RouteType::Local,
            is_broadcast: kind == RouteType::Broadcast,
            ..Self::default()
        };
        for attribute in &answer.attributes {
            match attribute {
                RouteAttribute::Oif(ifindex) => route.ifindex = *ifindex,
                RouteAttribute::Gateway(gateway) => route.gateway = ip_of(gateway),
                RouteAttribute::Via(RouteVia::Inet6(gateway)) => route.gateway = Some((*gateway).into()),
                RouteAttribute::PrefSource(source) => route.source = ip_of(source),
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics
                        .iter()
                        .find_map(|it| if let RouteMetric::Mtu(mtu @ 1..) = it { Some(*mtu) } else { None });
                }
                _ => {}
            }
        }
        Ok(Some(route))
    }
}

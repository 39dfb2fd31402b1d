//! The host's IP addresses.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::{
    AddressAttribute, AddressFlags, AddressMessage, AddressProtocol, CacheInfo,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::Netlink;

/// The kernel keeps this with an address or a route, so a later process knows which ones lb added.
pub const OUR_PROTOCOL: u8 = 0x6c;
const AGENT_PROTOCOL: u8 = 0x6d;

/// Who added an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    Host,
    Balancer,
    Agent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostAddress {
    pub ifindex: u32,
    pub net: IpNet,
    pub holder: Holder,
}

pub fn family(ip: IpAddr) -> AddressFamily {
    if ip.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

impl HostAddress {
    pub fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        let answers = netlink.dump(&Message::GetAddress(AddressMessage::default()))?;
        let address = |answer| if let Message::NewAddress(it) = answer { Self::of(&it) } else { None };
        Ok(answers.into_iter().filter_map(address).collect())
    }

    fn of(message: &AddressMessage) -> Option<Self> {
        let (mut ip, mut holder) = (None, Holder::Host);
        for attribute in &message.attributes {
            match *attribute {
                // On a point-to-point link, `Address` is the peer's.
                AddressAttribute::Local(local) => ip = Some(local),
                AddressAttribute::Address(address) => ip = ip.or(Some(address)),
                AddressAttribute::Protocol(AddressProtocol::Other(OUR_PROTOCOL)) => holder = Holder::Balancer,
                AddressAttribute::Protocol(AddressProtocol::Other(AGENT_PROTOCOL)) => holder = Holder::Agent,
                _ => {}
            }
        }
        Some(Self {
            ifindex: message.header.index,
            net: IpNet::new(ip?, message.header.prefix_len).ok()?,
            holder,
        })
    }

    pub fn ip(&self) -> IpAddr {
        self.net.addr()
    }

    pub fn is_vip(&self) -> bool {
        self.holder != Holder::Host
    }

    fn message(&self) -> AddressMessage {
        let mut message = AddressMessage::default();
        message.header.family = family(self.ip());
        message.header.prefix_len = self.net.prefix_len();
        message.header.index = self.ifindex;
        message.attributes = vec![AddressAttribute::Local(self.ip()), AddressAttribute::Address(self.ip())];
        message
    }

    /// The address is usable at once.
    pub fn add(&self, netlink: &mut Netlink) -> io::Result<()> {
        let mut message = self.message();
        message.attributes.push(AddressAttribute::Flags(AddressFlags::Nodad));
        if self.is_vip() {
            let protocol = if self.holder == Holder::Agent { AGENT_PROTOCOL } else { OUR_PROTOCOL };
            message.attributes.push(AddressAttribute::Protocol(AddressProtocol::Other(protocol)));
        }
        if self.is_vip() && self.ip().is_ipv6() {
            // Deprecated, so that the host does not pick it as a source.
            let mut lifetime = CacheInfo::default();
            lifetime.ifa_valid = u32::MAX;
            message.attributes.push(AddressAttribute::CacheInfo(lifetime));
        }
        netlink.request(Message::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    pub fn remove(&self, netlink: &mut Netlink) -> io::Result<()> {
        match netlink.request(Message::DelAddress(self.message()), 0) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENODEV)) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }
}

//! The kernel's neighbour table. lb asks next hops itself, except those whose entries an operator or a routing daemon has set.

use std::io;
use std::net::IpAddr;

use lb_model::hop::{Mac, Neighbour};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourExtFlags, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rustc_hash::FxHashMap;

use super::Netlink;
use super::address::family;

pub struct Entry {
    pub neighbour: Neighbour,
    mac: Option<Mac>,
    state: NeighbourState,
    /// A control plane such as EVPN vouches for it.
    is_external: bool,
    /// The kernel keeps it fresh by itself.
    is_managed: bool,
    is_router: bool,
}

impl Entry {
    /// None for a bridge's entries and for proxies.
    pub fn of(message: &NeighbourMessage) -> Option<Self> {
        let (mut ip, mut mac, mut more_flags) = (None, None, NeighbourExtFlags::empty());
        for attribute in &message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(it)) => ip = Some(IpAddr::from(*it)),
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(it)) => ip = Some(IpAddr::from(*it)),
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::unicast(bytes),
                NeighbourAttribute::ExtFlags(flags) => more_flags = *flags,
                _ => {}
            }
        }
        let header = &message.header;
        if header.family != family(ip?) || header.flags.contains(NeighbourFlags::Proxy) {
            return None;
        }
        Some(Self {
            neighbour: Neighbour { ifindex: header.ifindex, ip: ip? },
            mac,
            state: header.state,
            is_external: header.flags.contains(NeighbourFlags::ExtLearned)
                || more_flags.contains(NeighbourExtFlags::ExtValidated),
            is_router: header.flags.contains(NeighbourFlags::Router),
            is_managed: more_flags.contains(NeighbourExtFlags::Managed),
        })
    }

    /// Its MAC address, if that was set and not learnt by ARP or neighbour discovery.
    pub fn static_mac(&self) -> Option<Mac> {
        let is_static =
            self.is_external || matches!(self.state, NeighbourState::Permanent | NeighbourState::Noarp);
        if is_static { self.mac } else { None }
    }
}

pub fn static_entries(netlink: &mut Netlink) -> io::Result<FxHashMap<Neighbour, Mac>> {
    let answers = netlink.dump(&Message::GetNeighbour(NeighbourMessage::default()))?;
    Ok(entries(&answers).filter_map(|entry| Some((entry.neighbour, entry.static_mac()?))).collect())
}

fn entries(answers: &[Message]) -> impl Iterator<Item = Entry> {
    answers
        .iter()
        .filter_map(|answer| if let Message::NewNeighbour(it) = answer { Entry::of(it) } else { None })
}

fn message_about(neighbour: Neighbour) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(neighbour.ip), neighbour.ifindex);
    message.attributes.push(NeighbourAttribute::Destination(match neighbour.ip {
        IpAddr::V4(ip) => NeighbourAddress::Inet(ip),
        IpAddr::V6(ip) => NeighbourAddress::Inet6(ip),
    }));
    message
}

fn entry_of(netlink: &mut Netlink, neighbour: Neighbour) -> io::Result<Option<Entry>> {
    match netlink.request(Message::GetNeighbour(message_about(neighbour)), 0) {
        Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(None),
        answers => Ok(entries(&answers?).next()),
    }
}

/// The MAC address that the kernel has last learnt.
pub fn mac_of(netlink: &mut Netlink, neighbour: Neighbour) -> io::Result<Option<Mac>> {
    Ok(entry_of(netlink, neighbour)?.and_then(|entry| entry.mac))
}

/// Has the kernel probe a gateway that lb finds silent. The kernel sees little of lb's traffic, and by itself may take a
/// minute, or for ever, to move its routes and the health checks to another gateway.
pub fn reprobe(netlink: &mut Netlink, gateway: Neighbour) -> io::Result<()> {
    let mut message = message_about(gateway);
    match entry_of(netlink, gateway)? {
        None | Some(Entry { state: NeighbourState::None, .. }) => message.header.flags = NeighbourFlags::Use,
        // An update would clear these flags.
        Some(entry) if entry.is_external || entry.is_managed => return Ok(()),
        Some(Entry {
            state: NeighbourState::Reachable | NeighbourState::Stale | NeighbourState::Delay,
            is_router,
            ..
        }) => {
            message.header.state = NeighbourState::Probe;
            // Without the flag, an IPv6 gateway would stop counting as a router.
            message.header.flags.set(NeighbourFlags::Router, is_router);
        }
        Some(_) => return Ok(()),
    }
    netlink.request(Message::NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
}

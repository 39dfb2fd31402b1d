//! Routes to VIPs. A balancer's are in a table that no packet follows, for a routing daemon to export. An agent's are in
//! the local table, where they make a whole prefix the host's own.

use std::io;

use lb_model::config::Prefix;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::address::OUR_PROTOCOL;
use super::{Netlink, route};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VipRoute {
    pub table: u32,
    pub vip: Prefix,
    pub ifindex: u32,
}

impl VipRoute {
    pub const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;

    /// Those that lb has added to one table, or to any.
    pub fn all(table: Option<u32>) -> io::Result<Vec<Self>> {
        // The kernel filters, as a router's main table may hold a million routes.
        let mut netlink = Netlink::filtering()?;
        let mut routes = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut question = RouteMessage::default();
            (question.header.address_family, question.header.protocol) = (family, OUR_PROTOCOL.into());
            question.attributes.extend(table.map(RouteAttribute::Table));
            match netlink.dump(&Message::GetRoute(question)) {
                Err(error) if error.raw_os_error() == Some(libc::ENOENT) => {}
                answers => routes.extend(answers?.iter().filter_map(Self::of)),
            }
        }
        Ok(routes)
    }

    fn of(message: &Message) -> Option<Self> {
        let Message::NewRoute(message) = message else { return None };
        let (mut table, mut vip, mut ifindex) = (None, None, None);
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Table(it) => table = Some(*it),
                RouteAttribute::Destination(it) => vip = route::ip_of(it),
                RouteAttribute::Oif(it) => ifindex = Some(*it),
                _ => {}
            }
        }
        (message.header.protocol == RouteProtocol::from(OUR_PROTOCOL)).then_some(Self {
            table: table?,
            vip: Prefix::around(vip?, message.header.destination_prefix_length),
            ifindex: ifindex?,
        })
    }

    fn message(&self) -> RouteMessage {
        let mut message = route::message(self.vip.into());
        message.header.protocol = OUR_PROTOCOL.into();
        (message.header.kind, message.header.scope) = match self.table {
            Self::LOCAL_TABLE => (RouteType::Local, RouteScope::Host),
            _ => (RouteType::Unicast, RouteScope::Link),
        };
        message.attributes.extend([RouteAttribute::Table(self.table), RouteAttribute::Oif(self.ifindex)]);
        message
    }

    /// Replaces the table's route to the VIP, if it has one.
    pub fn add(&self, netlink: &mut Netlink) -> io::Result<()> {
        netlink.request(Message::NewRoute(self.message()), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    pub fn remove(&self, netlink: &mut Netlink) -> io::Result<()> {
        match netlink.request(Message::DelRoute(self.message()), 0) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ENODEV)) => Err(error),
            _ => Ok(()),
        }
    }
}

//! The kernel's notices that the network configuration has changed.

use std::io;

use lb_model::hop::{Mac, Neighbour};
use netlink_packet_core::{NetlinkBuffer, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::Socket;
use rustc_hash::FxHashMap;
use tokio::io::Interest;

use super::kernel_neighbours::{Entry, static_entries};
use super::netlink::{self, Netlink};
use crate::readable::readable;

const GROUPS: [u32; 11] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_NEXTHOP,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_NETCONF,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
];
/// Holds any notice about a neighbour. Of the others only the type is read.
const NOTICE_LEN: usize = 512;

/// Calls `on_change` whenever an interface, address, route, nexthop object, rule or static neighbour may have changed.
pub fn watch_changes(on_change: impl Fn() + Send) -> io::Result<impl Future<Output = ()> + Send> {
    let socket = netlink::open()?;
    for group in GROUPS {
        socket.add_membership(group)?;
    }
    socket.set_non_blocking(true)?;
    let (socket, mut netlink) = (readable(socket)?, Netlink::open()?);
    let mut statics = static_entries(&mut netlink)?;
    Ok(async move {
        let mut notice = [0; NOTICE_LEN];
        loop {
            let receive = |socket: &Socket| socket.recv(&mut &mut notice[..], 0);
            if socket.async_io(Interest::READABLE, receive).await.is_err() {
                // Notices were lost, so those that still wait are older than the table.
                while socket.get_ref().recv(&mut &mut notice[..], 0).is_ok() {}
                statics = static_entries(&mut netlink).unwrap_or(statics);
                on_change();
            } else if is_news(&notice, &mut statics) {
                on_change();
            }
        }
    })
}

/// The kernel's own neighbour entries come and go all the time, and lb does not use them. But the notice that a static entry
/// has gone looks the same, so `statics` keeps track of those.
fn is_news(notice: &[u8], statics: &mut FxHashMap<Neighbour, Mac>) -> bool {
    if ![libc::RTM_NEWNEIGH, libc::RTM_DELNEIGH].contains(&NetlinkBuffer::new(notice).message_type()) {
        return true;
    }
    match NetlinkMessage::<Message>::deserialize(notice).map(|it| it.payload) {
        Ok(NetlinkPayload::InnerMessage(Message::NewNeighbour(message))) => {
            Entry::of(&message).is_some_and(|entry| match entry.static_mac() {
                Some(mac) => statics.insert(entry.neighbour, mac) != Some(mac),
                None => statics.remove(&entry.neighbour).is_some(),
            })
        }
        Ok(NetlinkPayload::InnerMessage(Message::DelNeighbour(message))) => {
            Entry::of(&message).is_some_and(|entry| statics.remove(&entry.neighbour).is_some())
        }
        _ => true,
    }
}

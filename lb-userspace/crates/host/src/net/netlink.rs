//! Requests to the kernel's routing netlink. They are answered at once, so they block.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use tokio::io::Interest;

use crate::readable::readable;

const HEADER_LEN: usize = 16;

pub struct Netlink {
    socket: Socket,
}

fn open() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    Ok(socket)
}

impl Netlink {
    /// In the calling thread's namespace.
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: open()? })
    }

    /// One on which the fields of a question narrow its listing.
    pub fn filtering() -> io::Result<Self> {
        let socket = open()?;
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket })
    }

    pub fn request(&mut self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        self.exchange(message, flags | NLM_F_ACK).map(|(answers, _)| answers)
    }

    /// Starts again if a change interrupted the listing.
    pub fn dump(&mut self, message: &Message) -> io::Result<Vec<Message>> {
        for _ in 0..100 {
            if let (answers, false) = self.exchange(message.clone(), NLM_F_DUMP)? {
                return Ok(answers);
            }
        }
        Err(io::Error::other("the network configuration keeps changing"))
    }

    fn exchange(&mut self, message: Message, flags: u16) -> io::Result<(Vec<Message>, bool)> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let (mut answers, mut was_interrupted) = (Vec::new(), false);
        loop {
            let datagram = match self.socket.recv_from_full() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                received => received?.0,
            };
            let mut rest = datagram.as_slice();
            while let Some(len) = rest.first_chunk().map(|&len| u32::from_ne_bytes(len) as usize) {
                let len = len.max(HEADER_LEN).next_multiple_of(4).min(rest.len());
                // A message about something exotic that does not parse must not hide the others.
                if let Ok(answer) = NetlinkMessage::<Message>::deserialize(&rest[..len]) {
                    was_interrupted |= answer.header.flags & NLM_F_DUMP_INTR != 0;
                    match answer.payload {
                        NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                        NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                        NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => {
                            return Ok((answers, was_interrupted));
                        }
                        _ => {}
                    }
                }
                rest = &rest[len..];
            }
        }
    }
}

/// Calls `on_change` whenever an interface, address, route, rule or permanent neighbour may have changed.
pub fn watch_changes(on_change: impl Fn() + Send) -> io::Result<impl Future<Output = ()> + Send> {
    let socket = open()?;
    for group in [
        libc::RTNLGRP_LINK,
        libc::RTNLGRP_NEIGH,
        libc::RTNLGRP_IPV4_IFADDR,
        libc::RTNLGRP_IPV4_ROUTE,
        libc::RTNLGRP_IPV4_RULE,
        libc::RTNLGRP_IPV6_IFADDR,
        libc::RTNLGRP_IPV6_ROUTE,
        libc::RTNLGRP_IPV6_RULE,
    ] {
        socket.add_membership(group)?;
    }
    socket.set_non_blocking(true)?;
    let socket = readable(socket)?;
    Ok(async move {
        let mut start = [0; 32];
        loop {
            let received =
                socket.async_io(Interest::READABLE, |socket| socket.recv(&mut &mut start[..], 0)).await;
            // An error means that notices were lost.
            if received.is_err() || !is_passing_neighbour(&start) {
                on_change();
            }
        }
    })
}

/// The kernel's own neighbour entries come and go all the time, and lb does not use them.
fn is_passing_neighbour(message: &[u8; 32]) -> bool {
    let kind = u16::from_ne_bytes([message[4], message[5]]);
    let state = u16::from_ne_bytes([message[HEADER_LEN + 8], message[HEADER_LEN + 9]]);
    [libc::RTM_NEWNEIGH, libc::RTM_DELNEIGH].contains(&kind) && state & libc::NUD_PERMANENT == 0
}

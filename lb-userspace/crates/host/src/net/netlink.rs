//! Requests to the kernel's routing netlink. They are answered at once, so they block.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer, NetlinkDeserializable,
    NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

const HEADER_LEN: usize = 16;

pub struct Netlink {
    socket: Socket,
    /// Of the last request. If that failed midway, the rest of its answer must not count for the next.
    sequence: u32,
}

pub(super) fn open() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    Ok(socket)
}

impl Netlink {
    /// In the calling thread's namespace.
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: open()?, sequence: 0 })
    }

    /// One on which the fields of a question narrow its listing.
    pub fn filtering() -> io::Result<Self> {
        let socket = open()?;
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket, sequence: 0 })
    }

    pub fn request<M>(&mut self, message: M, flags: u16) -> io::Result<Vec<M>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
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

    fn exchange<M>(&mut self, message: M, flags: u16) -> io::Result<(Vec<M>, bool)>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
        (request.header.flags, request.header.sequence_number) = (NLM_F_REQUEST | flags, self.sequence);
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
            while let Ok(header) = NetlinkBuffer::new_checked(rest) {
                let len = (header.length() as usize).max(HEADER_LEN).next_multiple_of(4).min(rest.len());
                let bytes = &rest[..len];
                rest = &rest[len..];
                if header.sequence_number() != self.sequence {
                    continue;
                }
                was_interrupted |= header.flags() & NLM_F_DUMP_INTR != 0;
                match NetlinkMessage::<M>::deserialize(bytes).map(|answer| answer.payload) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => answers.push(answer),
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => return Err(error.to_io()),
                    // A listing that failed, even halfway, says so only here.
                    Ok(NetlinkPayload::Done(done)) if done.code < 0 => {
                        return Err(io::Error::from_raw_os_error(-done.code));
                    }
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => {
                        return Ok((answers, was_interrupted));
                    }
                    // A message about something exotic that does not parse must not hide the others.
                    _ => {}
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::AddressFamily;
    use netlink_packet_route::route::{RouteAttribute, RouteMessage};

    use super::*;

    #[test]
    fn a_listing_that_fails_is_not_taken_for_an_empty_one() {
        let mut netlink = Netlink::filtering().unwrap();
        let mut question = RouteMessage::default();
        question.header.address_family = AddressFamily::Inet;
        let mut of_no_table = question.clone();
        of_no_table.attributes.push(RouteAttribute::Table(0x7654_3210));
        let error = netlink.dump(&Message::GetRoute(of_no_table)).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::ENOENT));
        netlink.dump(&Message::GetRoute(question)).unwrap();
    }
}

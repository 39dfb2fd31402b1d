//! The `ping` check. It uses a raw socket, since most hosts allow no group the kernel's ping sockets.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type};
use lb_model::hop::Way;
use socket2::Protocol;
use tokio::io::Interest;

use super::failure::Outcome;
use super::origin::Origin;

const ICMP_HEADER: usize = 8;
const ECHO_REPLY_V4: u8 = 0;
const ECHO_REPLY_V6: u8 = 129;

pub async fn check(way: &Way, target: IpAddr) -> Outcome {
    // The socket gets every ICMP message from the target, so a random payload tells which one is the reply.
    let payload = fastrand::u128(..).to_ne_bytes();
    let echo = IcmpEchoHeader { id: fastrand::u16(..), seq: 1 };
    let (protocol, header, reply_type) = if target.is_ipv4() {
        let header = Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(echo), &payload);
        (Protocol::ICMPV4, header.to_bytes().to_vec(), ECHO_REPLY_V4)
    } else {
        // The kernel fills in this checksum.
        (
            Protocol::ICMPV6,
            Icmpv6Header::new(Icmpv6Type::EchoRequest(echo)).to_bytes().to_vec(),
            ECHO_REPLY_V6,
        )
    };
    let socket = Origin::of(way).raw(protocol)?;
    socket.connect(SocketAddr::new(target, 0)).await?;
    socket.send(&[&header[..], &payload].concat()).await?;
    let mut packet = [0; 128];
    loop {
        // An ICMP error does not make the socket readable.
        socket.ready(Interest::READABLE | Interest::ERROR).await?;
        if let Some(error) = socket.take_error()? {
            return Err(error.into());
        }
        let length = socket.recv(&mut packet).await?;
        // Only IPv4 puts its own header in front, so the message is read from the end.
        let front = packet[..length].strip_suffix(&payload).and_then(<[u8]>::last_chunk::<ICMP_HEADER>);
        if front.is_some_and(|header| header[0] == reply_type) {
            return Ok(());
        }
    }
}

//! IP packets that the daemon makes itself.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep, TcpHeader};
use lb_common::path::{TTL, gue_source_port};
use lb_model::config::Wrapping;

use crate::net::EtherType;

/// `class` is DSCP and ECN.
fn ip(source: IpAddr, destination: IpAddr, class: u8) -> io::Result<PacketBuilderStep<IpHeaders>> {
    let headers = match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let (source, destination) = (source.octets(), destination.octets());
            let (dscp, ecn) =
                ((class >> 2).try_into().unwrap_or_default(), (class & 3).try_into().unwrap_or_default());
            let header =
                Ipv4Header { source, destination, dscp, ecn, time_to_live: TTL, ..Ipv4Header::default() };
            IpHeaders::Ipv4(header, etherparse::Ipv4Extensions::default())
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let (source, destination) = (source.octets(), destination.octets());
            let header = Ipv6Header {
                source,
                destination,
                traffic_class: class,
                hop_limit: TTL,
                ..Ipv6Header::default()
            };
            IpHeaders::Ipv6(header, etherparse::Ipv6Extensions::default())
        }
        _ => return Err(io::Error::other(format!("{source} and {destination} are of different families"))),
    };
    Ok(PacketBuilder::ip(headers))
}

pub fn tcp(source: IpAddr, destination: IpAddr, header: TcpHeader, payload: &[u8]) -> io::Result<Vec<u8>> {
    let mut packet = Vec::with_capacity(64 + payload.len());
    ip(source, destination, 0)?.tcp_header(header).write(&mut packet, payload).map_err(io::Error::other)?;
    Ok(packet)
}

/// One end of a TCP connection, and how to reach it.
pub struct End {
    pub address: SocketAddr,
    /// The other end, as this one knows it.
    pub peer: SocketAddr,
    /// The sequence number that it expects next. None if it has sent nothing since its service began to keep that.
    pub expects: Option<u32>,
    /// The sequence number that it sends next, as far as the other end has acknowledged.
    pub sends: Option<u32>,
    pub ifindex: u32,
    pub vlan: u16,
    /// The next hop's MAC address, then ours.
    pub macs: [u8; 12],
}

impl End {
    /// The packet that makes it give up the connection.
    pub fn reset(&self) -> io::Result<Vec<u8>> {
        let mut header = TcpHeader::new(self.peer.port(), self.address.port(), self.expects.unwrap_or(0), 0);
        if self.expects.is_some() {
            header.rst = true;
        } else {
            // A segment outside its window draws an ACK (RFC 9293 §3.10.7.4), which the data path answers with a reset.
            (header.ack, header.acknowledgment_number) = (true, self.sends.unwrap_or(0));
        }
        tcp(self.peer.ip(), self.address.ip(), header, &[])
    }
}

/// A packet for a VIP, as the data path would send it on to `backend`.
pub fn forwarded(
    packet: Vec<u8>,
    wrapping: Wrapping,
    source: IpAddr,
    backend: IpAddr,
) -> io::Result<(EtherType, Vec<u8>)> {
    let is_ipv4 = packet.first().is_some_and(|byte| byte >> 4 == 4);
    let protocol = if is_ipv4 { IpNumber::IPV4 } else { IpNumber::IPV6 };
    let class = packet
        .first_chunk()
        .map_or(0, |&[first, second]| if is_ipv4 { second } else { first << 4 | second >> 4 });
    let mut wrapped = Vec::new();
    match wrapping {
        Wrapping::Nothing => return Ok((if is_ipv4 { EtherType::IPV4 } else { EtherType::IPV6 }, packet)),
        Wrapping::Ipip => ip(source, backend, class)?.write(&mut wrapped, protocol, &packet),
        Wrapping::Gue { port } => {
            // In IPv4 these bytes are the sender's address, so its packets keep their order.
            let entropy = packet.get(12..16).map_or(0, |bytes| xxhash_rust::xxh3::xxh3_64(bytes) as u32);
            let payload = [&[0, protocol.0, 0, 0], &*packet].concat();
            ip(source, backend, class)?.udp(gue_source_port(entropy), port).write(&mut wrapped, &payload)
        }
    }
    .map_err(io::Error::other)?;
    Ok((EtherType::of(backend), wrapped))
}

/// Fragments an IPv4 packet, which may be a fragment itself (RFC 791 §3.2).
pub fn split(packet: &[u8], mtu: usize) -> io::Result<Vec<Vec<u8>>> {
    let (whole, payload) = Ipv4Header::from_slice(packet).map_err(io::Error::other)?;
    let room = mtu.saturating_sub(whole.header_len()) / 8 * 8;
    if room == 0 {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let piece = |(index, chunk): (usize, &[u8])| {
        let mut header = whole.clone();
        let offset = usize::from(whole.fragment_offset.value()) + index * room / 8;
        header.fragment_offset = (offset as u16).try_into().map_err(io::Error::other)?;
        header.more_fragments |= (index + 1) * room < payload.len();
        header.set_payload_len(chunk.len()).map_err(io::Error::other)?;
        if index > 0 {
            blank_uncopied(header.options.as_mut_slice());
        }
        header.header_checksum = header.calc_header_checksum();
        Ok([&header.to_bytes(), chunk].concat())
    };
    payload.chunks(room).enumerate().map(piece).collect()
}

/// Only options with the top bit set belong in every fragment.
fn blank_uncopied(mut options: &mut [u8]) {
    const NO_OPERATION: u8 = 1;
    while let [kind @ 1..=255, len, ..] = *options {
        let len = if kind == NO_OPERATION { 1 } else { usize::from(len).clamp(2, options.len()) };
        let (option, rest) = options.split_at_mut(len);
        if kind & 0x80 == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tunnel_carries_the_class() {
        let [v4, v6] = ["10.0.0.1", "2001:db8::1"].map(|text| text.parse().unwrap());
        for wrapping in [Wrapping::Ipip, Wrapping::Gue { port: 1 }] {
            assert_eq!(forwarded(vec![0x45, 0xba], wrapping, v4, v4).unwrap().1[1], 0xba);
            assert_eq!(forwarded(vec![0x45, 0xba], wrapping, v6, v6).unwrap().1[..2], [0x6b, 0xa0]);
        }
    }

    #[test]
    fn fragments_fit_and_add_up_to_the_packet() {
        let payload: Vec<u8> = (0..1000).map(|byte| byte as u8).collect();
        let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, [10, 0, 0, 1], [10, 0, 0, 2]).unwrap();
        header.options = [7, 3, 4, 1, 0x94, 4, 0, 0].into();
        (header.dont_fragment, header.fragment_offset) = (false, 100.try_into().unwrap());
        header.set_payload_len(payload.len()).unwrap();
        header.header_checksum = header.calc_header_checksum();
        let mut joined = Vec::new();
        for piece in split(&[&header.to_bytes(), &*payload].concat(), 300).unwrap() {
            let (it, chunk) = Ipv4Header::from_slice(&piece).unwrap();
            assert!(piece.len() <= 300 && it.header_checksum == it.calc_header_checksum());
            assert_eq!(usize::from(it.fragment_offset.value()), 100 + joined.len() / 8);
            assert_eq!(
                it.options[..],
                if joined.is_empty() { [7, 3, 4, 1, 0x94, 4, 0, 0] } else { [1, 1, 1, 1, 0x94, 4, 0, 0] }
            );
            joined.extend_from_slice(chunk);
            assert_eq!(it.more_fragments, joined.len() < payload.len());
        }
        assert_eq!(joined, payload);
    }
}

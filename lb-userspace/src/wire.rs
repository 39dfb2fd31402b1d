//! IP packets that the daemon makes itself.

use std::io;
use std::net::IpAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep, TcpHeader};
use lb_common::path::TTL;

use crate::config::Mode;
use crate::net::EtherType;

fn ip(source: IpAddr, destination: IpAddr) -> io::Result<PacketBuilderStep<IpHeaders>> {
    let headers = match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let (source, destination) = (source.octets(), destination.octets());
            let header = Ipv4Header { source, destination, time_to_live: TTL, ..Ipv4Header::default() };
            IpHeaders::Ipv4(header, etherparse::Ipv4Extensions::default())
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let (source, destination) = (source.octets(), destination.octets());
            let header = Ipv6Header { source, destination, hop_limit: TTL, ..Ipv6Header::default() };
            IpHeaders::Ipv6(header, etherparse::Ipv6Extensions::default())
        }
        _ => return Err(io::Error::other(format!("{source} and {destination} are of different families"))),
    };
    Ok(PacketBuilder::ip(headers))
}

pub fn tcp(source: IpAddr, destination: IpAddr, header: TcpHeader, payload: &[u8]) -> io::Result<Vec<u8>> {
    let mut packet = Vec::with_capacity(64 + payload.len());
    ip(source, destination)?.tcp_header(header).write(&mut packet, payload).map_err(io::Error::other)?;
    Ok(packet)
}

/// A packet for a VIP, as the data path would send it on to `backend`.
pub fn forwarded(
    packet: Vec<u8>,
    mode: Mode,
    source: IpAddr,
    backend: IpAddr,
) -> io::Result<(EtherType, Vec<u8>)> {
    let is_ipv4 = packet.first().is_some_and(|byte| byte >> 4 == 4);
    let mut wrapped = Vec::new();
    match mode {
        Mode::L2 => return Ok((if is_ipv4 { EtherType::IPV4 } else { EtherType::IPV6 }, packet)),
        Mode::Ipip => {
            let protocol = if is_ipv4 { IpNumber::IPV4 } else { IpNumber::IPV6 };
            ip(source, backend)?.write(&mut wrapped, protocol, &packet).map_err(io::Error::other)?;
        }
    }
    Ok((EtherType::of(backend), wrapped))
}

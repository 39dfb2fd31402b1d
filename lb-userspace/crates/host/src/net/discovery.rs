//! ARP (RFC 826, RFC 5227) and neighbour discovery (RFC 4861) on the wire.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder};
use lb_model::hop::{Asker, Mac, Neighbour};

use super::{EtherType, Filter, PacketSocket};

const ARP_START: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ICMPV6: u8 = 58;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const OVERRIDE: u8 = 0x20;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// The sockets on which neighbours say where they are.
pub fn listen() -> io::Result<[PacketSocket; 2]> {
    let advertisements = [Filter::Byte { at: 6, is: ICMPV6 }, Filter::Byte { at: 40, is: ADVERTISEMENT }];
    Ok([PacketSocket::listen(EtherType::ARP, &[])?, PacketSocket::listen(EtherType::IPV6, &advertisements)?])
}

/// That an address is alive, and at which MAC address if the packet says so.
pub struct Claim {
    pub neighbour: Neighbour,
    pub mac: Option<Mac>,
}

/// The next claim that waits on one of the sockets of `listen`.
pub fn receive(socket: &PacketSocket) -> io::Result<Claim> {
    let mut buffer = [0; 256];
    loop {
        let (len, ifindex) = socket.receive(&mut buffer)?;
        if let Some((ip, mac)) = parse(&buffer[..len]) {
            return Ok(Claim { neighbour: Neighbour { ifindex, ip }, mac });
        }
    }
}

fn parse(packet: &[u8]) -> Option<(IpAddr, Option<Mac>)> {
    if packet.starts_with(&ARP_START) {
        let sender: [u8; 4] = packet.get(14..18)?.try_into().ok()?;
        return Some((sender.into(), Some(Mac::unicast(&packet[8..14])?)));
    }
    let (header, mut options) = packet.split_first_chunk::<64>()?;
    // No router has forwarded a packet whose hop limit is still 255.
    if header[0] >> 4 != 6 || header[6..8] != [ICMPV6, 255] || header[40] != ADVERTISEMENT {
        return None;
    }
    let target = IpAddr::from(*header.last_chunk::<16>()?);
    while let [kind, units @ 1..=255, value @ ..] = options {
        if *kind == TARGET_MAC_OPTION {
            return Some((target, Some(Mac::unicast(value.get(..6)?)?)));
        }
        options = options.get(usize::from(*units) * 8..)?;
    }
    Some((target, None))
}

fn arp_request(mac: Mac, sender: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
    [&ARP_START[..], &[0, 1], &mac.0, &sender.octets(), &[0; 6], &target.octets()].concat()
}

fn icmpv6(source: Ipv6Addr, destination: Ipv6Addr, kind: u8, flags: u8, body: &[u8]) -> io::Result<Vec<u8>> {
    let header = Icmpv6Type::Unknown { type_u8: kind, code_u8: 0, bytes5to8: [flags, 0, 0, 0] };
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv6(source.octets(), destination.octets(), 255).icmpv6(header);
    builder.write(&mut packet, body).map_err(io::Error::other)?;
    Ok(packet)
}

fn multicast_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    Mac([0x33, 0x33, a, b, c, d])
}

/// Asks where a neighbour is: at its last MAC address, or else everyone.
pub fn ask(socket: &PacketSocket, asker: Asker, neighbour: Neighbour, last: Option<Mac>) -> io::Result<()> {
    match neighbour.ip {
        IpAddr::V4(target) => {
            let sender = if let Some(IpAddr::V4(ip)) = asker.ip { ip } else { Ipv4Addr::UNSPECIFIED };
            let request = arp_request(asker.mac, sender, target);
            socket.send(neighbour.ifindex, last.unwrap_or(Mac::BROADCAST), EtherType::ARP, &request)
        }
        IpAddr::V6(target) => {
            let group = Ipv6Addr::from_bits(0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff);
            let mut body = target.octets().to_vec();
            let (source, last) = if let Some(IpAddr::V6(ip)) = asker.ip {
                body.extend([SOURCE_MAC_OPTION, 1].into_iter().chain(asker.mac.0));
                (ip, last)
            } else {
                (Ipv6Addr::UNSPECIFIED, None)
            };
            let packet = icmpv6(source, if last.is_some() { target } else { group }, SOLICITATION, 0, &body)?;
            socket.send(neighbour.ifindex, last.unwrap_or(multicast_mac(group)), EtherType::IPV6, &packet)
        }
    }
}

/// Tells the link that an address is here now.
pub fn proclaim(socket: &PacketSocket, ifindex: u32, mac: Mac, ip: IpAddr) -> io::Result<()> {
    match ip {
        IpAddr::V4(ip) => socket.send(ifindex, Mac::BROADCAST, EtherType::ARP, &arp_request(mac, ip, ip)),
        IpAddr::V6(ip) => {
            let body = [&ip.octets()[..], &[TARGET_MAC_OPTION, 1], &mac.0].concat();
            let packet = icmpv6(ip, ALL_NODES, ADVERTISEMENT, OVERRIDE, &body)?;
            socket.send(ifindex, multicast_mac(ALL_NODES), EtherType::IPV6, &packet)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_are_read_and_cut_ones_are_not_misread() {
        let (mac, v4, v6) =
            (Mac([2, 0, 0, 0, 0, 7]), Ipv4Addr::new(10, 0, 0, 7), Ipv6Addr::from_bits(7 << 100));
        let body = [&v6.octets()[..], &[14, 1, 0, 0, 0, 0, 0, 0], &[TARGET_MAC_OPTION, 1], &mac.0].concat();
        let advertisement = icmpv6(v6, ALL_NODES, ADVERTISEMENT, 0, &body).unwrap();
        for (packet, ip) in [(arp_request(mac, v4, v4), IpAddr::from(v4)), (advertisement, v6.into())] {
            assert_eq!(parse(&packet), Some((ip, Some(mac))));
            for len in 0..packet.len() {
                assert!(
                    parse(&packet[..len]).is_none_or(|(it, at)| it == ip && at.is_none_or(|at| at == mac))
                );
            }
        }
    }
}

//! Takes apart what the program sends, with a parser that shares nothing with it.

use std::net::IpAddr;

use etherparse::{
    EtherType, Ethernet2Header, Icmpv4Header, Icmpv6Header, IpNumber, Ipv4Header, Ipv6Header,
    SingleVlanHeader, TcpHeader, UdpHeader,
};

use crate::build::{BALANCER_MAC, SENDER_MAC};

/// An IP packet whose header, and whose checksums as far as they are ours, have been checked.
pub struct Checked {
    pub from: IpAddr,
    pub to: IpAddr,
    pub class: u8,
    pub protocol: IpNumber,
    pub payload: Vec<u8>,
}

pub struct Ethernet<'a> {
    pub to: [u8; 6],
    pub vlan: Option<u16>,
    pub ether_type: EtherType,
    pub payload: &'a [u8],
}

pub fn ethernet(frame: &[u8]) -> Ethernet<'_> {
    let (header, payload) = Ethernet2Header::from_slice(frame).unwrap();
    assert_eq!(header.source, BALANCER_MAC);
    let plain = Ethernet { to: header.destination, vlan: None, ether_type: header.ether_type, payload };
    if header.ether_type != EtherType::VLAN_TAGGED_FRAME {
        return plain;
    }
    let (tag, payload) = SingleVlanHeader::from_slice(payload).unwrap();
    Ethernet { vlan: Some(tag.vlan_id.value()), ether_type: tag.ether_type, payload, ..plain }
}

/// A packet that the balancer made. `trusts_udp` is for a tunnel whose inner checksums may be wrong.
pub fn ip(ethernet: &Ethernet, trusts_udp: bool) -> Checked {
    let packet = if ethernet.ether_type == EtherType::IPV4 {
        let (header, rest) = Ipv4Header::from_slice(ethernet.payload).unwrap();
        assert_eq!((header.header_checksum, header.time_to_live), (header.calc_header_checksum(), 64));
        assert!(header.dont_fragment && !header.is_fragmenting_payload());
        let (class, payload) = (
            header.dscp.value() << 2 | header.ecn.value(),
            rest[..header.payload_len().unwrap().into()].into(),
        );
        Checked {
            from: header.source.into(),
            to: header.destination.into(),
            class,
            protocol: header.protocol,
            payload,
        }
    } else {
        assert_eq!(ethernet.ether_type, EtherType::IPV6);
        let (header, rest) = Ipv6Header::from_slice(ethernet.payload).unwrap();
        assert_eq!(header.hop_limit, 64);
        let (class, payload) = (header.traffic_class, rest[..header.payload_length.into()].into());
        Checked {
            from: header.source.into(),
            to: header.destination.into(),
            class,
            protocol: header.next_header,
            payload,
        }
    };
    if !(trusts_udp && packet.protocol == IpNumber::UDP) {
        check_transport(&packet);
    }
    packet
}

fn check_transport(packet: &Checked) {
    let bytes = &packet.payload;
    let (stated, computed) = match (packet.protocol, packet.from, packet.to) {
        (IpNumber::UDP, IpAddr::V4(_), _) => (UdpHeader::from_slice(bytes).unwrap().0.checksum, 0),
        (IpNumber::UDP, IpAddr::V6(from), IpAddr::V6(to)) => {
            let (udp, payload) = UdpHeader::from_slice(bytes).unwrap();
            (udp.checksum, udp.calc_checksum_ipv6_raw(from.octets(), to.octets(), payload).unwrap())
        }
        (IpNumber::TCP, IpAddr::V4(from), IpAddr::V4(to)) => {
            let (tcp, payload) = TcpHeader::from_slice(bytes).unwrap();
            (tcp.checksum, tcp.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload).unwrap())
        }
        (IpNumber::TCP, IpAddr::V6(from), IpAddr::V6(to)) => {
            let (tcp, payload) = TcpHeader::from_slice(bytes).unwrap();
            (tcp.checksum, tcp.calc_checksum_ipv6_raw(from.octets(), to.octets(), payload).unwrap())
        }
        (IpNumber::ICMP, ..) => {
            let (icmp, payload) = Icmpv4Header::from_slice(bytes).unwrap();
            (icmp.checksum, icmp.icmp_type.calc_checksum(payload))
        }
        (IpNumber::IPV6_ICMP, IpAddr::V6(from), IpAddr::V6(to)) => {
            let (icmp, payload) = Icmpv6Header::from_slice(bytes).unwrap();
            (icmp.checksum, icmp.icmp_type.calc_checksum(from.octets(), to.octets(), payload).unwrap())
        }
        _ => return,
    };
    assert_eq!(stated, computed, "the checksum of {:?}", packet.protocol);
}

/// An answer that the balancer sent back.
pub fn reply(frame: &[u8]) -> Checked {
    let ethernet = ethernet(frame);
    assert_eq!(ethernet.to, SENDER_MAC);
    ip(&ethernet, false)
}

/// What is inside a tunnel's packet, and the source port if it is GUE.
pub fn unwrapped(outer: &Checked) -> (&[u8], Option<u16>) {
    let (protocol, inner, port) = if outer.protocol == IpNumber::UDP {
        let (udp, rest) = UdpHeader::from_slice(&outer.payload).unwrap();
        assert_eq!((udp.destination_port, usize::from(udp.length)), (6080, outer.payload.len()));
        assert_eq!([rest[0], rest[2], rest[3]], [0; 3], "a GUE header of variant 0, with no options");
        (IpNumber(rest[1]), &rest[4..], Some(udp.source_port))
    } else {
        (outer.protocol, &*outer.payload, None)
    };
    let (expected, class) = if inner[0] >> 4 == 4 {
        (IpNumber::IPV4, inner[1])
    } else {
        (IpNumber::IPV6, inner[0] << 4 | inner[1] >> 4)
    };
    assert_eq!((protocol, outer.class), (expected, class));
    (inner, port)
}

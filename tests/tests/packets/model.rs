//! What the program should do with a frame, written plainly from the manual.

use std::collections::HashMap;
use std::net::IpAddr;

use lb_tests::{Family, VIP};

use crate::build::BALANCER_MAC;
use crate::rig::SERVICES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub client: IpAddr,
    pub vip: IpAddr,
    pub ports: [u16; 2],
    pub is_tcp: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Expected<'a> {
    Pass,
    Drop(&'static str),
    Forward(Flow, &'a [u8]),
    TooBig { mtu: usize, packet: &'a [u8] },
    Split,
}

struct Ip<'a> {
    from: IpAddr,
    to: IpAddr,
    len: usize,
    protocol: u8,
    datagram: u32,
    is_later: bool,
    has_more: bool,
    /// To the end of the frame.
    rest: &'a [u8],
    headers_len: usize,
}

fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn address(bytes: &[u8], is_ipv4: bool, is_source: bool) -> Option<IpAddr> {
    let (at, len) = if is_ipv4 { (12, 4) } else { (8, 16) };
    let both = bytes.get(at..at + 2 * len)?;
    let bytes = if is_source { &both[..len] } else { &both[len..] };
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

fn ip(bytes: &[u8], is_ipv4: bool) -> Result<Ip<'_>, &'static str> {
    let (from, to) = address(bytes, is_ipv4, true).zip(address(bytes, is_ipv4, false)).ok_or("truncated")?;
    let mut ip = Ip {
        from,
        to,
        len: 0,
        protocol: 0,
        datagram: 0,
        is_later: false,
        has_more: false,
        rest: &[],
        headers_len: 40,
    };
    let is_extension = |ip: &Ip| !is_ipv4 && [0, 43, 44, 51, 60].contains(&ip.protocol) && !ip.is_later;
    if is_ipv4 {
        (ip.len, ip.protocol, ip.headers_len) =
            (word(bytes, 2).into(), bytes[9], usize::from(bytes[0] & 15) * 4);
        (ip.is_later, ip.has_more) = (word(bytes, 6) & 0x1fff != 0, bytes[6] & 0x20 != 0);
        ip.datagram = u32::from(word(bytes, 4)) << 8 | u32::from(ip.protocol);
    } else {
        (ip.len, ip.protocol) = (usize::from(word(bytes, 4)) + 40, bytes[6]);
    }
    if bytes[0] >> 4 != if is_ipv4 { 4 } else { 6 } || ip.headers_len < 20 {
        return Err("bad_ip_header");
    }
    for _ in 0..6 {
        if is_extension(&ip) {
            let extension = bytes.get(ip.headers_len..ip.headers_len + 8).ok_or("bad_ip_header")?;
            ip.headers_len += match ip.protocol {
                44 => 8,
                51 => (usize::from(extension[1]) + 2) * 4,
                _ => (usize::from(extension[1]) + 1) * 8,
            };
            if ip.protocol == 44 {
                (ip.is_later, ip.has_more) = (word(extension, 2) >> 3 != 0, extension[3] & 1 != 0);
                ip.datagram = u32::from(word(extension, 4)) << 16 | u32::from(word(extension, 6));
            }
            ip.protocol = extension[0];
        }
    }
    ip.rest = bytes.get(ip.headers_len..).unwrap_or_default();
    match () {
        () if ip.headers_len > ip.len => Err("bad_ip_header"),
        () if is_extension(&ip) => Err("too_many_headers"),
        () => Ok(ip),
    }
}

/// The flow that a whole packet or a first fragment belongs to, or is about.
fn flow_of(packet: &Ip) -> Result<Option<Flow>, &'static str> {
    let (body, is_ipv4) = (&packet.rest[..packet.len - packet.headers_len], packet.to.is_ipv4());
    let flow =
        |is_tcp| Flow { client: packet.from, vip: packet.to, ports: [word(body, 0), word(body, 2)], is_tcp };
    match packet.protocol {
        6 if body.len() < 20 || !(20..=body.len()).contains(&(usize::from(body[12] >> 4) * 4)) => {
            Err("bad_transport_header")
        }
        17 if body.len() < 8 || word(body, 4) < 8 => Err("bad_transport_header"),
        17 if usize::from(word(body, 4)) > body.len() && !packet.has_more => Err("bad_transport_header"),
        6 | 17 => Ok(Some(flow(packet.protocol == 6))),
        protocol if protocol != if is_ipv4 { 1 } else { 58 } => Ok(None),
        _ if body.len() < 8 => Err("bad_icmp"),
        _ if if is_ipv4 { ![3, 11, 12].contains(&body[0]) } else { body[0] >= 128 } => Ok(None),
        _ => {
            let quoted = ip(&packet.rest[8..], is_ipv4).map_err(|_| "bad_icmp")?;
            if ![6, 17].contains(&quoted.protocol) || quoted.is_later || quoted.from != packet.to {
                return Ok(None);
            }
            let ports = body.get(8 + quoted.headers_len..12 + quoted.headers_len).ok_or("bad_icmp")?;
            Ok(Some(Flow {
                client: quoted.to,
                vip: packet.to,
                ports: [word(ports, 2), word(ports, 0)],
                is_tcp: quoted.protocol == 6,
            }))
        }
    }
}

/// Of `Rig::of_all_modes`.
#[derive(Default)]
pub struct Model {
    pub holds_vips: bool,
    pub datagrams: HashMap<(IpAddr, u32), Option<Flow>>,
}

/// Whether it is sound TCP or UDP for a service's port.
fn is_served(bytes: &[u8], is_ipv4: bool) -> bool {
    let packet = ip(bytes, is_ipv4)
        .ok()
        .filter(|it| it.len <= bytes.len() && !it.is_later && [6, 17].contains(&it.protocol));
    let flow = packet.and_then(|packet| flow_of(&packet).ok().flatten());
    flow.is_some_and(|flow| SERVICES.iter().any(|service| service.0 == flow.ports[1]))
}

impl Model {
    pub fn expect<'a>(&mut self, frame: &'a [u8]) -> Expected<'a> {
        let start = if word(frame, 12) == 0x8100 { 18 } else { 14 };
        let is_ipv4 = match frame.get(start - 2..start) {
            Some([8, 0]) => true,
            Some([0x86, 0xdd]) => false,
            _ => return Expected::Pass,
        };
        let vip = VIP.of(if is_ipv4 { Family::V4 } else { Family::V6 });
        if address(&frame[start..], is_ipv4, false) != Some(vip) {
            return Expected::Pass;
        }
        if frame[..6] != BALANCER_MAC {
            return if self.holds_vips && is_served(&frame[start..], is_ipv4) {
                Expected::Drop("not_our_mac")
            } else {
                Expected::Pass
            };
        }
        self.for_vip(&frame[start..], is_ipv4).unwrap_or_else(Expected::Drop)
    }

    fn for_vip<'a>(&mut self, bytes: &'a [u8], is_ipv4: bool) -> Result<Expected<'a>, &'static str> {
        let header = ip(bytes, is_ipv4)?;
        let (packet, datagram) =
            (bytes.get(..header.len).ok_or("truncated")?, (header.from, header.datagram));
        let service = |flow: &Flow| SERVICES.into_iter().find(|service| service.0 == flow.ports[1]);
        let flow = if header.is_later {
            *self.datagrams.get(&datagram).ok_or("early_fragment")?
        } else {
            flow_of(&header)?.filter(|flow| service(flow).is_some())
        };
        if header.has_more && !header.is_later {
            self.datagrams.insert(datagram, flow);
        }
        let Some(flow) = flow else {
            return if self.holds_vips { Ok(Expected::Pass) } else { Err("no_service") };
        };
        let (_, mode, family) = service(&flow).unwrap();
        let outer = if family == Family::V4 { 20 } else { 40 };
        let mtu = 1500 - if mode == "l2" { 0 } else { outer } - if mode == "gue" { 12 } else { 0 };
        match () {
            () if packet.len() <= mtu => Ok(Expected::Forward(flow, packet)),
            () if is_ipv4 && packet[6] & 0x40 == 0 => {
                let sum: u32 = (0..header.headers_len).step_by(2).map(|at| u32::from(word(packet, at))).sum();
                if sum.is_multiple_of(0xffff) { Ok(Expected::Split) } else { Err("bad_ip_header") }
            }
            () if if is_ipv4 {
                matches!(packet[12], 0 | 127 | 224..)
            } else {
                matches!(packet[8], 0 | 0xff)
            } =>
            {
                Err("too_big_unanswered")
            }
            () if ![6, 17].contains(&header.protocol) && !header.is_later || is_ipv4 && header.is_later => {
                Err("too_big_unanswered")
            }
            () if header.protocol == 58 => Err("too_big_unanswered"),
            () => Ok(Expected::TooBig { mtu, packet }),
        }
    }
}

//! Gathers the headers of our own packets in the frame's first buffer. Any other frame is left as it came.

use lb_common::counters::DropReason;
use lb_common::path::GUE_LEN;
use lb_common::second_chance;
use network_types::ip::Ipv6Hdr;
use network_types::tcp::TcpHdr;
use network_types::udp::UdpHdr;

use crate::bpf::frame::Frame;
use crate::bpf::hint::cold_path;
use crate::packet::ethernet::{Ethernet, TAGGED};
use crate::packet::icmp;
use crate::packet::ip::IpFamily;
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::pull::{HEADROOM, is_split_within, peek_ethernet, pull};
use crate::packet::transport::{TCP, UDP};
use crate::tables::services::{self, Roles, Vip};
use crate::tables::{agent, slow_path};

/// From the IP header on: an ICMP error in IPv6, and the TCP header that it quotes. Other packets with options or extension
/// headers get as much.
const MOST: usize = Ipv6Hdr::LEN + icmp::HEADER_LEN + Ipv6Hdr::LEN + TcpHdr::LEN;

// Pulled bytes take the room that a tunnel needs too, so a plain packet gets no more than its headers.
const _: () = assert!(
    TAGGED + Ipv6Hdr::LEN + TcpHdr::LEN + Ipv6Hdr::LEN + GUE_LEN + second_chance::MAX_LEN <= HEADROOM
);

#[inline(always)]
pub fn for_balancer(frame: &mut Frame) -> Result<(), DropReason> {
    if !is_split_within(frame, TAGGED + MOST) {
        return Ok(());
    }
    cold_path();
    let found = match peek_ethernet(frame) {
        Some(Ethernet { ether_type: Ipv4::ETHER_TYPE, len }) => headers_for_vip::<Ipv4>(frame, len),
        Some(Ethernet { ether_type: Ipv6::ETHER_TYPE, len }) => headers_for_vip::<Ipv6>(frame, len),
        _ => None,
    };
    let Some((wanted, roles)) = found else { return Ok(()) };
    let pulled = pull(frame, wanted, slow_path::checksum_room()?);
    // Such an address also takes the host's own traffic, which must not be lost.
    if roles.is_only_a_nat_source() { Ok(()) } else { pulled }
}

/// Where the headers end that the stages will read, if the packet may be ours.
#[inline(always)]
fn headers_for_vip<Ip: IpFamily>(frame: &Frame, offset: usize) -> Option<(usize, Roles)> {
    let header = frame.buffers().peek::<Ip::Header>(offset)?;
    let len = match Ip::protocol_if_whole(&header.0) {
        Some(TCP) => Ip::HEADER_LEN + TcpHdr::LEN,
        Some(UDP) => Ip::HEADER_LEN + UdpHdr::LEN,
        _ => MOST,
    };
    match Vip::find::<Ip>(&Ip::destination(&header.0)) {
        Some(vip) => Some((offset + len, vip.roles())),
        None if services::takes_any_reply() => Some((offset + len, Roles::NAT_CLIENT)),
        None => None,
    }
}

/// If it fails, the host gets the tunnel's packet, and the balancer's `syn` checks fail with it.
#[inline(always)]
pub fn for_agent(frame: &mut Frame) {
    if !is_split_within(frame, HEADROOM) {
        return;
    }
    cold_path();
    let wanted = match peek_ethernet(frame) {
        Some(Ethernet { ether_type: Ipv4::ETHER_TYPE, len }) => headers_of_tunnel::<Ipv4>(frame, len),
        Some(Ethernet { ether_type: Ipv6::ETHER_TYPE, len }) => headers_of_tunnel::<Ipv6>(frame, len),
        _ => None,
    };
    if let (Some(wanted), Ok(room)) = (wanted, slow_path::checksum_room()) {
        pull(frame, wanted.min(HEADROOM), room).ok();
    }
}

/// Where the inner packet's headers end at most, if this may be a balancer's tunnel.
#[inline(always)]
fn headers_of_tunnel<Outer: IpFamily>(frame: &Frame, offset: usize) -> Option<usize> {
    let outer = frame.buffers().peek::<Outer::Header>(offset)?;
    let (protocol, mut inner) = (Outer::protocol_if_whole(&outer.0)?, offset + Outer::HEADER_LEN);
    if !agent::is_trusted::<Outer>(Outer::source(&outer.0)) {
        return None;
    }
    if protocol == UDP {
        let gue = frame.buffers().peek::<[u8; GUE_LEN]>(inner)?.0;
        if u16::from_be_bytes([gue[2], gue[3]]) != agent::gue_port() {
            return None;
        }
        inner += GUE_LEN + usize::from(gue[8] & 0x1f) * 4;
    } else if protocol != Ipv4::PROTOCOL && protocol != Ipv6::PROTOCOL {
        return None;
    }
    Some(inner + MOST)
}

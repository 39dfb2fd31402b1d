//! The TCP and UDP headers.

use lb_common::counters::DropReason;
use lb_common::flow::Ports;
use lb_common::probe;
use lb_common::rules::FlowEvent;
use lb_common::tcp::{ACK, FIN, RST, SYN};
use network_types::ip::IpProto;
use network_types::tcp::TcpHdr;
use network_types::udp::UdpHdr;

use crate::bpf::frame::Frame;
use crate::bpf::hint::opaque;

pub const TCP: u8 = IpProto::Tcp as u8;
pub const UDP: u8 = IpProto::Udp as u8;

/// A TCP header as bytes: testing its flags together is cheaper than through `TcpHdr`'s bit fields.
pub type TcpBytes = [u8; TcpHdr::LEN];

/// What NAT follows of a TCP header.
#[derive(Clone, Copy, Default)]
pub struct Segment {
    pub flags: u8,
    pub sequence: u32,
    pub acknowledged: u32,
}

impl Segment {
    /// It means nothing if the packet is not TCP.
    #[inline(always)]
    pub fn read(frame: &Frame, at: usize) -> Self {
        frame.get::<TcpBytes>(at).map_or_else(Self::default, |tcp| {
            let word = |at: usize| u32::from_be_bytes([tcp[at], tcp[at + 1], tcp[at + 2], tcp[at + 3]]);
            Self { flags: tcp[13], sequence: word(4), acknowledged: word(8) }
        })
    }
}

/// The ports of the TCP or UDP header at `at`.
#[inline(always)]
pub fn ports(frame: &Frame, at: usize) -> Result<Ports, DropReason> {
    frame.get(at).map(|&bytes| Ports(u32::from_le_bytes(bytes))).ok_or(DropReason::BadTransportHeader)
}

/// Checks the TCP header at `at`, which the packet has `room` bytes for.
#[inline(always)]
pub fn tcp_event(frame: &Frame, at: usize, room: u32) -> Result<FlowEvent, DropReason> {
    let tcp = frame.get::<TcpBytes>(at).ok_or(DropReason::BadTransportHeader)?;
    let header_len = u32::from(tcp[12] >> 4) * 4;
    if header_len < TcpHdr::LEN as u32 || header_len > room {
        return Err(DropReason::BadTransportHeader);
    }
    let (flags, field) = (tcp[13], |at: usize| u16::from_be_bytes([tcp[at], tcp[at + 1]]));
    if flags & (FIN | RST | SYN) == 0 {
        // `ACK` or `DATA`. The two alternate at random, so a branch would often be mispredicted.
        return Ok(FlowEvent((opaque((header_len as usize).wrapping_sub(room as usize)) >> 63) as u32));
    }
    if flags & (FIN | RST) != 0 {
        Ok(FlowEvent::closing(flags))
    } else if flags & ACK != 0 {
        Ok(FlowEvent::ACK)
    } else if field(18) == probe::URGENT_POINTER && field(14) == probe::WINDOW {
        Err(DropReason::ProbeReturned)
    } else {
        Ok(FlowEvent::OPEN)
    }
}

/// Checks the UDP header at `at`. A first fragment has less `room` than the header states.
#[inline(always)]
pub fn udp_event(frame: &Frame, at: usize, room: u32, is_whole: bool) -> Result<FlowEvent, DropReason> {
    let udp = frame.get::<UdpHdr>(at).ok_or(DropReason::BadTransportHeader)?;
    let len = u32::from(u16::from_be_bytes(udp.len));
    if len < UdpHdr::LEN as u32 || room < UdpHdr::LEN as u32 || len > room && is_whole {
        return Err(DropReason::BadTransportHeader);
    }
    Ok(FlowEvent::DATAGRAM)
}

/// Whether the header at `at` has a checksum that covers all `room` bytes.
#[inline(always)]
pub fn is_self_checked(frame: &Frame, protocol: u8, at: usize, room: u32) -> bool {
    let covers_all =
        |udp: &UdpHdr| u16::from_ne_bytes(udp.check) != 0 && u32::from(u16::from_be_bytes(udp.len)) == room;
    protocol == TCP || protocol == UDP && frame.get(at).is_some_and(covers_all)
}

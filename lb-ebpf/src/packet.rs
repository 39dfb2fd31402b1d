//! Parses a packet that is addressed to a VIP.

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Ports, Protocol};
use lb_common::probe;
use lb_common::rules::Signal;
use lb_common::tcp::{ACK, FIN, RST, SYN};
use network_types::ip::IpProto;
use network_types::tcp::TcpHdr;
use network_types::udp::UdpHdr;

use crate::frame::Frame;
use crate::ip::{IpFamily, Layout, Piece};

pub const TCP: u8 = IpProto::Tcp as u8;
pub const UDP: u8 = IpProto::Udp as u8;

/// A TCP header as bytes: testing its flags together is cheaper than through `TcpHdr`'s bit fields.
pub type TcpBytes = [u8; TcpHdr::LEN];

/// What NAT follows of a TCP header.
#[derive(Clone, Copy, Default)]
pub struct Segment {
    pub flags: u32,
    pub sequence: u32,
    pub acknowledged: u32,
}

impl Segment {
    /// It means nothing if the packet is not TCP.
    #[inline(always)]
    pub fn read(frame: &Frame, at: usize) -> Self {
        frame.get::<TcpBytes>(at).map_or_else(Self::default, |tcp| {
            let word = |at: usize| u32::from_be_bytes([tcp[at], tcp[at + 1], tcp[at + 2], tcp[at + 3]]);
            Self { flags: tcp[13].into(), sequence: word(4), acknowledged: word(8) }
        })
    }
}

#[derive(Clone, Copy)]
pub struct Packet {
    pub flow: Flow,
    pub signal: Signal,
    /// Where the IP header starts.
    pub offset: usize,
    pub len: u32,
    pub class: u8,
    /// Whether it is plain, and has a transport checksum that covers all of it.
    pub is_self_checked: bool,
    /// Of the GUE private data that waits in the scratch space.
    pub private_len: u32,
}

impl Packet {
    #[inline(always)]
    pub fn new<Ip: IpFamily>(
        offset: usize,
        header: &Ip::Header,
        layout: &Layout,
        flow: Flow,
        signal: Signal,
    ) -> Self {
        Self {
            flow,
            signal,
            offset,
            len: layout.len,
            class: Ip::class(header),
            is_self_checked: true,
            private_len: 0,
        }
    }

    /// Of TCP or UDP.
    #[inline(always)]
    pub fn parse<Ip: IpFamily>(
        frame: &Frame,
        offset: usize,
        header: &Ip::Header,
        layout: &Layout,
    ) -> Result<Self, DropReason> {
        let (at, room) = (offset + layout.headers_len as usize, layout.len - layout.headers_len);
        let flow = |ports, protocol| Flow {
            client: Ip::source(header),
            vip: Ip::destination(header),
            ports,
            protocol,
        };
        if layout.protocol == TCP {
            let (ports, signal) = tcp(frame, at, room)?;
            return Ok(Self::new::<Ip>(offset, header, layout, flow(ports, Protocol::Tcp), signal));
        }
        let udp = frame.get::<UdpHdr>(at).ok_or(DropReason::BadTransportHeader)?;
        let len = u32::from(u16::from_be_bytes(udp.len));
        if len.min(room) < UdpHdr::LEN as u32 || len > room && layout.piece == Piece::Whole {
            return Err(DropReason::BadTransportHeader);
        }
        let ports = Ports(u32::from_le_bytes([udp.src[0], udp.src[1], udp.dst[0], udp.dst[1]]));
        let packet = Self::new::<Ip>(offset, header, layout, flow(ports, Protocol::Udp), Signal::Datagram);
        Ok(Self { is_self_checked: udp.check != [0; 2] && len == room, ..packet })
    }
}

#[inline(always)]
fn tcp(frame: &Frame, at: usize, room: u32) -> Result<(Ports, Signal), DropReason> {
    let tcp = frame.get::<TcpBytes>(at).ok_or(DropReason::BadTransportHeader)?;
    let header_len = u32::from(tcp[12] >> 4) * 4;
    if header_len < TcpHdr::LEN as u32 || header_len > room {
        return Err(DropReason::BadTransportHeader);
    }
    let field = |at: usize| u16::from_be_bytes([tcp[at], tcp[at + 1]]);
    let signal = match tcp[13] {
        flags if flags & (FIN | RST) != 0 => Signal::Close,
        flags if flags & (SYN | ACK) != SYN => Signal::Segment,
        _ if field(18) == probe::URGENT_POINTER && field(14) == probe::WINDOW => {
            return Err(DropReason::ProbeReturned);
        }
        _ => Signal::Open,
    };
    Ok((Ports(u32::from_le_bytes([tcp[0], tcp[1], tcp[2], tcp[3]])), signal))
}

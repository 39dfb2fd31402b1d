//! Parses a packet of any shape.

use bytemuck::{Pod, Zeroable};
use lb_common::counters::DropReason;
use lb_common::flow::{Address, Flow, Ports};
use lb_common::rules::FlowEvent;

use super::icmp;
use super::ip::{Fragment, IpFamily, Layout};
use super::transport::{self, TCP, UDP};
use crate::bpf::frame::Frame;

/// How a packet relates to a flow.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
pub struct Kind(u8);

impl Kind {
    /// It names no flow. A later fragment is of this kind.
    pub const OTHER: Self = Self(0);
    /// A TCP or UDP packet of the flow.
    pub const FLOW: Self = Self(1);
    /// An ICMP error about the flow.
    pub const ERROR: Self = Self(2);
}

pub struct Parsed {
    pub layout: Layout,
    pub kind: Kind,
    /// The packet's source, or for an error the destination of the packet that it quotes.
    pub client: Address,
    pub vip: Address,
    pub ports: Ports,
    /// For an error it only tells the protocol.
    pub event: FlowEvent,
    /// For an error, the length of the quoted IP headers.
    pub quoted_headers_len: u32,
}

impl Parsed {
    #[inline(always)]
    pub fn flow(&self) -> Flow {
        Flow { client: self.client, vip: self.vip, ports: self.ports, protocol: self.event.protocol() }
    }
}

/// The IP header starts at `offset`.
#[inline(always)]
pub fn parse<Ip: IpFamily>(frame: &Frame, offset: usize) -> Result<Parsed, DropReason> {
    let layout = Ip::layout(frame, offset)?;
    let end = offset + layout.len as usize;
    if frame.first_len() < end && frame.len() < end {
        return Err(DropReason::Truncated);
    }
    let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
    let (client, vip) = (Ip::source(header), Ip::destination(header));
    let other = Parsed {
        layout,
        kind: Kind::OTHER,
        client,
        vip,
        ports: Ports(0),
        event: FlowEvent::ACK,
        quoted_headers_len: 0,
    };
    let (at, room) = (offset + layout.headers_len as usize, layout.len - layout.headers_len);
    let event = match layout.protocol {
        _ if layout.fragment == Fragment::LATER => return Ok(other),
        TCP => transport::tcp_event(frame, at, room)?,
        UDP => transport::udp_event(frame, at, room, layout.fragment == Fragment::WHOLE)?,
        protocol if protocol == Ip::ICMP => {
            let Some(quote) = icmp::read_quote::<Ip>(frame, at, end, &vip)? else { return Ok(other) };
            let event = if quote.is_tcp { FlowEvent::ACK } else { FlowEvent::DATAGRAM };
            let (client, ports, quoted_headers_len) = (quote.client, quote.ports, quote.headers_len);
            return Ok(Parsed { kind: Kind::ERROR, client, ports, event, quoted_headers_len, ..other });
        }
        _ => return Ok(other),
    };
    Ok(Parsed { kind: Kind::FLOW, ports: transport::ports(frame, at)?, event, ..other })
}

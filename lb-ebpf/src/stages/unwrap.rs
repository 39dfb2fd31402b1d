//! On a backend: takes a VIP's packets out of their tunnel, and hands them to the host.

use lb_common::counters::DropReason;
use lb_common::flow::Protocol;
use lb_common::path::GUE_LEN;
use lb_common::rules::FlowEvent;
use lb_common::second_chance::{HEADER_LEN, MARK};

use crate::bpf::frame::Frame;
use crate::bpf::socket;
use crate::packet::ethernet::{self, Ethernet};
use crate::packet::ip::{Fragment, IpFamily};
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::parse::{Kind, parse};
use crate::packet::transport::{TcpBytes, UDP};
use crate::packet::verdict::Verdict;
use crate::tables::agent;

/// The values of the ECN field (RFC 3168). The last is also its mask.
const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CONGESTED: u8 = 3;

/// A packet for a VIP, in a tunnel from a balancer.
#[derive(Clone, Copy)]
#[expect(clippy::struct_excessive_bools, reason = "each is a fact of its own about the headers")]
pub struct Tunnel {
    /// Where the outer and the inner IP header start.
    pub offset: usize,
    pub inner: usize,
    pub is_outer_ipv4: bool,
    pub is_inner_ipv4: bool,
    pub is_udp: bool,
    outer_ecn: u8,
    /// Whether it names another backend to try.
    has_next: bool,
}

impl Tunnel {
    /// None for any other frame, which is the host's to judge.
    #[inline(always)]
    pub fn find(frame: &Frame) -> Option<Self> {
        let tunnel = match Ethernet::parse(frame)? {
            Ethernet { ether_type: Ipv4::ETHER_TYPE, len } => Self::parse::<Ipv4>(frame, len)?,
            Ethernet { ether_type: Ipv6::ETHER_TYPE, len } => Self::parse::<Ipv6>(frame, len)?,
            _ => return None,
        };
        let vip = if tunnel.is_inner_ipv4 {
            Ipv4::destination(frame.get(tunnel.inner)?)
        } else {
            Ipv6::destination(frame.get(tunnel.inner)?)
        };
        if agent::is_vip(vip) { Some(tunnel) } else { None }
    }

    #[inline(always)]
    fn parse<Outer: IpFamily>(frame: &Frame, offset: usize) -> Option<Self> {
        let outer = frame.get::<Outer::Header>(offset)?;
        let mut protocol = Outer::protocol_if_whole(outer)?;
        let (mut inner, mut has_next) = (offset + Outer::HEADER_LEN, false);
        let is_udp = protocol == UDP;
        if is_udp {
            let gue = frame.get::<[u8; GUE_LEN]>(inner)?;
            if u16::from_be_bytes([gue[2], gue[3]]) != agent::gue_port()
                || gue[8] & 0xe0 | gue[10] | gue[11] != 0
            {
                return None;
            }
            let private_len = usize::from(gue[8] & 0x1f) * 4;
            has_next = names_another::<Outer>(frame, inner + GUE_LEN, private_len);
            (protocol, inner) = (gue[9], inner + GUE_LEN + private_len);
        }
        let is_tunnel = protocol == Ipv4::PROTOCOL || protocol == Ipv6::PROTOCOL;
        if !is_tunnel
            || !agent::is_trusted::<Outer>(Outer::source(outer))
            || !agent::is_own(Outer::destination(outer))
        {
            return None;
        }
        let (is_outer_ipv4, is_inner_ipv4) = (Outer::VERSION == 4, protocol == Ipv4::PROTOCOL);
        let outer_ecn = Outer::class(outer) & CONGESTED;
        Some(Self { offset, inner, is_outer_ipv4, is_inner_ipv4, is_udp, outer_ecn, has_next })
    }

    /// Whether another backend should get the packet.
    #[inline(always)]
    pub fn is_for_another(self, frame: &Frame) -> bool {
        self.has_next
            && if self.is_inner_ipv4 {
                is_stray::<Ipv4>(frame, self.inner)
            } else {
                is_stray::<Ipv6>(frame, self.inner)
            }
    }

    #[inline(always)]
    pub fn unwrap(self, frame: &mut Frame) -> Verdict {
        let unwrapped =
            if self.is_inner_ipv4 { self.strip::<Ipv4>(frame) } else { self.strip::<Ipv6>(frame) };
        unwrapped.unwrap_or(Verdict::PASS)
    }

    #[inline(always)]
    fn strip<Inner: IpFamily>(self, frame: &mut Frame) -> Result<Verdict, DropReason> {
        let header = frame.get_mut::<Inner::Header>(self.inner)?;
        // A mark from a router on the way must reach the sender, as a loss if it knows no marks (RFC 6040 §4.2).
        match (self.outer_ecn, Inner::class(header) & CONGESTED) {
            (CONGESTED, NOT_ECT) => return Ok(Verdict::DROP),
            (CONGESTED, _) | (ECT_1, ECT_0) => Inner::set_ecn(header, self.outer_ecn),
            _ => {}
        }
        ethernet::strip(frame, self.offset, self.inner - self.offset, Inner::ETHER_TYPE)?;
        Ok(Verdict::PASS)
    }
}

/// Whether the `len` bytes of private data at `at` name a backend that is still to be tried.
#[inline(always)]
fn names_another<Outer: IpFamily>(frame: &Frame, at: usize, len: usize) -> bool {
    frame.get::<[u8; HEADER_LEN]>(at).is_some_and(|&[first, second, next, count]| {
        (first, second) == (MARK[0], MARK[1])
            && next < count
            && len == HEADER_LEN + usize::from(count) * Outer::ADDRESS_LEN
    })
}

/// Whether the packet at `offset` is TCP's, or an error about TCP, and belongs to no connection of this host.
#[inline(always)]
fn is_stray<Ip: IpFamily>(frame: &Frame, offset: usize) -> bool {
    let Ok(parsed) = parse::<Ip>(frame, offset) else { return false };
    if parsed.kind == Kind::OTHER
        || parsed.layout.fragment != Fragment::WHOLE
        || parsed.event.protocol() != Protocol::Tcp
        || parsed.event == FlowEvent::OPEN
    {
        return false;
    }
    let transport = offset + parsed.layout.headers_len as usize;
    let headers = || {
        if parsed.kind == Kind::FLOW {
            frame.get::<Ip::Header>(offset).zip(frame.get::<TcpBytes>(transport))
        } else {
            None
        }
    };
    !socket::has_connection(frame, &parsed.flow(), Ip::VERSION == 4, headers)
}

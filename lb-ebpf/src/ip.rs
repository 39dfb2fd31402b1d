//! What IPv4 and IPv6 have in common, so that the rest is written once.

use lb_common::counters::DropReason;
use lb_common::flow::Address;

use crate::checksum::Sum;
use crate::frame::{Frame, Wire};
use crate::packet::{TCP, UDP};

/// A mask above any length of headers, by which the verifier sees that it is bounded.
pub const MAX_HEADERS_LEN: u32 = 0x3fff;

/// Which part of its datagram a packet is.
#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Piece {
    Whole,
    First,
    Later,
}

impl Piece {
    #[inline(always)]
    pub fn new(has_offset: bool, has_more: bool) -> Self {
        if has_offset {
            Self::Later
        } else if has_more {
            Self::First
        } else {
            Self::Whole
        }
    }
}

/// What an IP header says of its packet.
pub struct Layout {
    /// The whole packet, without Ethernet padding.
    pub len: u32,
    /// All IP headers, with options and extensions.
    pub headers_len: u32,
    /// What a datagram's fragments have in common, beside their addresses.
    pub datagram: u32,
    pub protocol: u8,
    pub piece: Piece,
}

impl Layout {
    /// The same, in a form that shows the verifier a bound on `headers_len`.
    #[inline(always)]
    pub fn bounded(&self) -> Self {
        Self { headers_len: self.headers_len & MAX_HEADERS_LEN, ..*self }
    }

    #[inline(always)]
    pub fn plain(len: u32, headers_len: usize, protocol: u8) -> Option<Self> {
        let is_plain = (protocol == TCP || protocol == UDP) && len >= headers_len as u32;
        is_plain.then_some(Self {
            len,
            headers_len: headers_len as u32,
            datagram: 0,
            protocol,
            piece: Piece::Whole,
        })
    }
}

/// An IP header to write.
pub struct Envelope<'a> {
    pub source: &'a Address,
    pub destination: &'a Address,
    pub address_sum: Sum,
    pub protocol: u8,
    /// DSCP and ECN.
    pub class: u8,
    /// The IPv6 flow label, in the low 20 bits.
    pub label: u32,
    pub payload_len: u32,
}

pub trait IpFamily {
    type Header: Wire;
    const VERSION: u8;
    /// In network order.
    const ETHER_TYPE: u16;
    /// The protocol number of this family inside a tunnel.
    const PROTOCOL: u8;
    const ICMP: u8;
    /// The type and code of that ICMP error.
    const TOO_BIG: [u8; 2];
    const MIN_MTU: u32;
    const MAX_ERROR_LEN: u32;
    const HEADER_LEN: usize = size_of::<Self::Header>();

    fn source(header: &Self::Header) -> Address;
    fn destination(header: &Self::Header) -> Address;
    fn class(header: &Self::Header) -> u8;
    fn mark_congested(header: &mut Self::Header);
    /// What follows the header, unless that has options or the packet is an IPv4 fragment.
    fn protocol_if_whole(header: &Self::Header) -> Option<u8>;
    /// False for a source that nothing may be sent to (RFC 1122 §3.2.2, RFC 4443 §2.4).
    fn is_from_one_host(header: &Self::Header) -> bool;
    /// Counts a hop, and masks an IPv4 id. False if the packet has no hop left.
    fn pass_on(header: &mut Self::Header, id_mask: u16) -> bool;
    /// `change` is what that does to the sum of the addresses.
    fn readdress(header: &mut Self::Header, source: &Address, destination: &Address, change: Sum);
    fn may_be_split(header: &Self::Header) -> bool;
    fn is_icmp_error(kind: u8) -> bool;
    /// None unless a whole TCP or UDP packet follows a well-formed header of the least length.
    fn plain_layout(header: &Self::Header) -> Option<Layout>;
    /// Reads the header that lies at `offset`, and those that follow it.
    fn layout(frame: &Frame, offset: usize) -> Result<Layout, DropReason>;
    /// The sum of a whole plain packet. Its own checksums make all but a few fields cancel out.
    fn sum_of_plain(header: &Self::Header) -> Sum;
    fn write(header: &mut Self::Header, envelope: &Envelope);
}

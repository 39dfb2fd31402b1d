//! What IPv4 and IPv6 have in common, so that the rest is written once.

use bytemuck::{Pod, Zeroable};
use lb_common::counters::DropReason;
use lb_common::flow::Address;

use super::checksum::{Change, Sum};
use crate::bpf::frame::{Frame, Wire};

/// A mask above any length of headers, by which the verifier sees that it is bounded.
pub const MAX_HEADERS_LEN: u32 = 0x3fff;

/// Which part of its datagram a packet is.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
pub struct Fragment(u8);

impl Fragment {
    pub const WHOLE: Self = Self(0);
    pub const FIRST: Self = Self(1);
    pub const LATER: Self = Self(2);

    #[inline(always)]
    pub fn new(has_offset: bool, has_more: bool) -> Self {
        if has_offset {
            Self::LATER
        } else if has_more {
            Self::FIRST
        } else {
            Self::WHOLE
        }
    }
}

/// What an IP header says of its packet.
#[derive(Clone, Copy)]
pub struct Layout {
    /// The whole packet, without Ethernet padding.
    pub len: u32,
    /// All IP headers, with options and extensions.
    pub headers_len: u32,
    /// What a datagram's fragments have in common, beside their addresses.
    pub datagram: u32,
    pub protocol: u8,
    pub fragment: Fragment,
}

/// An IP header to write.
pub struct NewHeader {
    pub source: Address,
    pub destination: Address,
    pub address_sum: Sum,
    pub protocol: u8,
    /// DSCP and ECN.
    pub class: u8,
    /// The IPv6 flow label, in the low 20 bits.
    pub label: u32,
    pub payload_len: u32,
}

pub trait IpFamily: Copy {
    type Header: Wire;
    const VERSION: u8;
    /// In network order.
    const ETHER_TYPE: u16;
    /// The protocol number of this family inside a tunnel.
    const PROTOCOL: u8;
    const ICMP: u8;
    /// The types and codes of ICMP errors.
    const TOO_BIG: [u8; 2];
    const TIME_EXCEEDED: [u8; 2];
    const PORT_UNREACHABLE: [u8; 2];
    const MIN_MTU: u32;
    const MAX_ERROR_LEN: u32;
    const HEADER_LEN: usize = size_of::<Self::Header>();
    const ADDRESS_LEN: usize = if Self::VERSION == 4 { 4 } else { 16 };

    fn source(header: &Self::Header) -> Address;
    fn destination(header: &Self::Header) -> Address;
    /// Of the whole packet.
    fn len(header: &Self::Header) -> u32;
    fn class(header: &Self::Header) -> u8;
    /// Sets the two low bits of the class.
    fn set_ecn(header: &mut Self::Header, ecn: u8);
    /// What follows the header, unless that is malformed or has options, or the packet is an IPv4 fragment.
    fn protocol_if_whole(header: &Self::Header) -> Option<u8>;
    /// False for a source that nothing may be sent to (RFC 1122 §3.2.2, RFC 4443 §2.4).
    fn is_from_one_host(header: &Self::Header) -> bool;
    /// Counts a hop, and masks an IPv4 id. False, with no change, if the packet has no hop left.
    fn pass_on(header: &mut Self::Header, id_mask: u16) -> bool;
    /// Returns what that does to a checksum that covers the addresses.
    fn readdress(header: &mut Self::Header, source: &Address, destination: &Address) -> Change;
    fn may_be_split(header: &Self::Header) -> bool;
    fn is_icmp_error(kind: u8) -> bool;
    /// Reads the header that lies at `offset`, and those that follow it.
    fn layout(frame: &Frame, offset: usize) -> Result<Layout, DropReason>;
    /// For the last fragment of a datagram, the length of all their payloads together. For any other, zero.
    fn end_of_datagram(frame: &Frame, offset: usize, layout: &Layout) -> u32;
    /// The sum of a whole plain packet. Its own checksums make all but a few fields cancel out.
    fn sum_of_plain(header: &Self::Header) -> Sum;
    fn write(frame: &mut Frame, offset: usize, new: &NewHeader) -> Result<(), DropReason>;
}

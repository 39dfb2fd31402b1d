//! What IPv4 and IPv6 have in common, so that the rest is written once.

use lb_common::counters::DropReason;
use lb_common::flow::Address;

use crate::checksum::Sum;
use crate::frame::{Frame, Wire};

/// What an IP header says of its packet.
pub struct Layout {
    /// The whole packet, without Ethernet padding.
    pub len: u32,
    /// All IP headers, with options and extensions.
    pub headers_len: u32,
    pub protocol: u8,
    pub is_fragment: bool,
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
    const HEADER_LEN: usize = size_of::<Self::Header>();

    fn source(header: &Self::Header) -> Address;
    fn destination(header: &Self::Header) -> Address;
    fn class(header: &Self::Header) -> u8;
    /// Reads the header that lies at `offset`, and those that follow it.
    fn layout(frame: &Frame, offset: usize, header: &Self::Header) -> Result<Layout, DropReason>;
    fn write(header: &mut Self::Header, envelope: &Envelope);
}

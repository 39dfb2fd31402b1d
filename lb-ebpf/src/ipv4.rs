//! IPv4 (RFC 791).

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::TTL;
use network_types::ip::{IpProto, Ipv4Hdr};

use crate::frame::Frame;
use crate::ip::{Envelope, IpFamily, Layout};

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS_OR_OFFSET: u16 = 0x3fff;

pub struct Ipv4;

impl IpFamily for Ipv4 {
    type Header = Ipv4Hdr;
    const VERSION: u8 = 4;
    const ETHER_TYPE: u16 = 0x0800_u16.to_be();
    const PROTOCOL: u8 = IpProto::Ipv4 as u8;

    #[inline(always)]
    fn source(header: &Ipv4Hdr) -> Address {
        Address::v4(header.src_addr)
    }

    #[inline(always)]
    fn destination(header: &Ipv4Hdr) -> Address {
        Address::v4(header.dst_addr)
    }

    #[inline(always)]
    fn class(header: &Ipv4Hdr) -> u8 {
        header.tos
    }

    #[inline(always)]
    fn layout(_: &Frame, _: usize, header: &Ipv4Hdr) -> Result<Layout, DropReason> {
        let (len, headers_len) = (u32::from(header.tot_len()), u32::from(header.ihl()));
        if !(0x45..=0x4f).contains(&header.vihl) || len < headers_len {
            return Err(DropReason::BadIpHeader);
        }
        let is_fragment = u16::from_be_bytes(header.frags) & MORE_FRAGMENTS_OR_OFFSET != 0;
        Ok(Layout { len, headers_len, protocol: header.proto, is_fragment })
    }

    /// The packet may not be fragmented, so it needs no id (RFC 6864).
    #[inline(always)]
    fn write(header: &mut Ipv4Hdr, envelope: &Envelope) {
        let len = envelope.payload_len + Ipv4Hdr::LEN as u32;
        let fixed = 0x4500 + u32::from(DONT_FRAGMENT) + (u32::from(TTL) << 8);
        let sum =
            envelope.address_sum.plus(fixed + u32::from(envelope.class) + len + u32::from(envelope.protocol));
        *header = Ipv4Hdr {
            vihl: 0x45,
            tos: envelope.class,
            tot_len: (len as u16).to_be_bytes(),
            id: [0; 2],
            frags: DONT_FRAGMENT.to_be_bytes(),
            ttl: TTL,
            proto: envelope.protocol,
            check: sum.checksum(),
            src_addr: envelope.source.v4_bytes(),
            dst_addr: envelope.destination.v4_bytes(),
        };
    }
}

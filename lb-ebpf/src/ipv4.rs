//! IPv4 (RFC 791).

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::TTL;
use network_types::ip::{IpProto, Ipv4Hdr};

use crate::checksum::Sum;
use crate::frame::Frame;
use crate::ip::{Envelope, IpFamily, Layout, Piece};

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

pub struct Ipv4;

impl IpFamily for Ipv4 {
    type Header = Ipv4Hdr;
    const VERSION: u8 = 4;
    const ETHER_TYPE: u16 = 0x0800_u16.to_be();
    const PROTOCOL: u8 = IpProto::Ipv4 as u8;
    const ICMP: u8 = IpProto::Icmp as u8;
    const TOO_BIG: [u8; 2] = [3, 4];
    const MIN_MTU: u32 = 68;
    const MAX_ERROR_LEN: u32 = 576;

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
    fn may_be_split(header: &Ipv4Hdr) -> bool {
        u16::from_be_bytes(header.frags) & DONT_FRAGMENT == 0
    }

    /// Unreachable, time exceeded, and parameter problem.
    #[inline(always)]
    fn is_icmp_error(kind: u8) -> bool {
        matches!(kind, 3 | 11 | 12)
    }

    #[inline(always)]
    fn is_from_one_host(header: &Ipv4Hdr) -> bool {
        !matches!(header.src_addr[0], 0 | 127 | 224..)
    }

    #[inline(always)]
    fn pass_on(header: &mut Ipv4Hdr, id_mask: u16) -> bool {
        let (id, ttl) = (header.id(), header.ttl);
        let sum = Sum((!u16::from_be_bytes(header.check)).into())
            .plus(0xfeff)
            .plus((!id).into())
            .plus((id ^ id_mask).into());
        (header.id, header.ttl, header.check) =
            ((id ^ id_mask).to_be_bytes(), ttl.wrapping_sub(1), sum.checksum());
        ttl > 1
    }

    #[inline(always)]
    fn readdress(header: &mut Ipv4Hdr, source: &Address, destination: &Address, change: Sum) {
        (header.src_addr, header.dst_addr) = (source.v4_bytes(), destination.v4_bytes());
        header.check = change.plus((!u16::from_be_bytes(header.check)).into()).checksum();
    }

    /// Updates the checksum as RFC 1624 does.
    #[inline(always)]
    fn mark_congested(header: &mut Ipv4Hdr) {
        header.check =
            Sum((!u16::from_be_bytes(header.check)).into()).plus((!header.tos & 3).into()).checksum();
        header.tos |= 3;
    }

    #[inline(always)]
    fn protocol_if_whole(header: &Ipv4Hdr) -> Option<u8> {
        let is_whole = u16::from_ne_bytes(header.frags) & (MORE_FRAGMENTS | OFFSET).to_be() == 0;
        (header.vihl == 0x45 && is_whole).then_some(header.proto)
    }

    #[inline(always)]
    fn plain_layout(header: &Ipv4Hdr) -> Option<Layout> {
        Layout::plain(header.tot_len().into(), Ipv4Hdr::LEN, Self::protocol_if_whole(header)?)
    }

    #[inline(always)]
    fn layout(frame: &Frame, offset: usize) -> Result<Layout, DropReason> {
        let header = frame.get::<Ipv4Hdr>(offset).ok_or(DropReason::Truncated)?;
        let (len, headers_len) = (u32::from(header.tot_len()), u32::from(header.ihl()));
        if !(0x45..=0x4f).contains(&header.vihl) || len < headers_len {
            return Err(DropReason::BadIpHeader);
        }
        let fragment = u16::from_be_bytes(header.frags);
        let piece = Piece::new(fragment & OFFSET != 0, fragment & MORE_FRAGMENTS != 0);
        let datagram = u32::from(header.id()) << 8 | u32::from(header.proto);
        Ok(Layout { len, headers_len, datagram, protocol: header.proto, piece })
    }

    /// The header sums to zero, and the segment to minus its pseudo-header.
    #[inline(always)]
    fn sum_of_plain(header: &Ipv4Hdr) -> Sum {
        let addresses =
            Sum(u32::from_be_bytes(header.src_addr).into()).plus(u32::from_be_bytes(header.dst_addr));
        addresses.plus(u32::from(header.proto) + u32::from(header.tot_len()) - Ipv4Hdr::LEN as u32).negated()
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

//! IPv4 (RFC 791).

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::TTL;
use network_types::ip::{IpProto, Ipv4Hdr};

use super::checksum::{Change, Sum};
use super::ip::{Fragment, IpFamily, Layout, NewHeader};
use crate::bpf::frame::Frame;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

#[derive(Clone, Copy)]
pub struct Ipv4;

impl IpFamily for Ipv4 {
    type Header = Ipv4Hdr;
    const VERSION: u8 = 4;
    const ETHER_TYPE: u16 = 0x0800_u16.to_be();
    const PROTOCOL: u8 = IpProto::Ipv4 as u8;
    const ICMP: u8 = IpProto::Icmp as u8;
    const TOO_BIG: [u8; 2] = [3, 4];
    const TIME_EXCEEDED: [u8; 2] = [11, 0];
    const PORT_UNREACHABLE: [u8; 2] = [3, 3];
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
    fn len(header: &Ipv4Hdr) -> u32 {
        header.tot_len().into()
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
        let (id, ttl) = (u16::from_le_bytes(header.id), header.ttl);
        if ttl <= 1 {
            return false;
        }
        let masked = id ^ id_mask.swap_bytes();
        // The TTL is the low byte of its word, in wire order.
        header.check =
            Change::NONE.replacing(1, 0).replacing(id.into(), masked.into()).applied_to(header.check);
        (header.id, header.ttl) = (masked.to_le_bytes(), ttl - 1);
        true
    }

    #[inline(always)]
    fn readdress(header: &mut Ipv4Hdr, source: &Address, destination: &Address) -> Change {
        let change = Change::NONE
            .replacing(u32::from_le_bytes(header.src_addr), source.0[3])
            .replacing(u32::from_le_bytes(header.dst_addr), destination.0[3]);
        (header.src_addr, header.dst_addr) = (source.v4_bytes(), destination.v4_bytes());
        header.check = change.applied_to(header.check);
        change
    }

    #[inline(always)]
    fn set_ecn(header: &mut Ipv4Hdr, ecn: u8) {
        let (old, new) = (header.tos, header.tos & !3 | ecn);
        // The class is the high byte of its word, in wire order.
        header.check =
            Change::NONE.replacing(u32::from(old) << 8, u32::from(new) << 8).applied_to(header.check);
        header.tos = new;
    }

    #[inline(always)]
    fn protocol_if_whole(header: &Ipv4Hdr) -> Option<u8> {
        let is_whole = u16::from_ne_bytes(header.frags) & (MORE_FRAGMENTS | OFFSET).to_be() == 0;
        (header.vihl == 0x45 && is_whole).then_some(header.proto)
    }

    #[inline(always)]
    fn layout(frame: &Frame, offset: usize) -> Result<Layout, DropReason> {
        let header = frame.get::<Ipv4Hdr>(offset).ok_or(DropReason::Truncated)?;
        let (len, headers_len) = (u32::from(header.tot_len()), u32::from(header.ihl()));
        if !(0x45..=0x4f).contains(&header.vihl) || len < headers_len {
            return Err(DropReason::BadIpHeader);
        }
        let field = u16::from_be_bytes(header.frags);
        let fragment = Fragment::new(field & OFFSET != 0, field & MORE_FRAGMENTS != 0);
        let datagram = u32::from(header.id()) << 8 | u32::from(header.proto);
        Ok(Layout { len, headers_len, datagram, protocol: header.proto, fragment })
    }

    #[inline(always)]
    fn end_of_datagram(frame: &Frame, offset: usize, layout: &Layout) -> u32 {
        match frame.get::<Ipv4Hdr>(offset).map(|header| u16::from_be_bytes(header.frags)) {
            Some(field) if field & MORE_FRAGMENTS == 0 => {
                8 * u32::from(field & OFFSET) + layout.len - layout.headers_len
            }
            _ => 0,
        }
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
    fn write(frame: &mut Frame, offset: usize, new: &NewHeader) -> Result<(), DropReason> {
        let (len, class) = (new.payload_len + Ipv4Hdr::LEN as u32, u32::from(new.class));
        let fixed = 0x4500 + u32::from(DONT_FRAGMENT) + (u32::from(TTL) << 8);
        let checksum = new.address_sum.plus(fixed + u32::from(new.protocol) + class + len).checksum();
        let header = frame.get_mut::<[u8; Ipv4Hdr::LEN]>(offset)?;
        let mut put = |at: usize, word: u32| header[at..at + 4].copy_from_slice(&word.to_le_bytes());
        put(0, 0x45 | class << 8 | u32::from((len as u16).swap_bytes()) << 16);
        put(4, u32::from(DONT_FRAGMENT).swap_bytes());
        put(8, u32::from_le_bytes([TTL, new.protocol, 0, 0]) | u32::from(u16::from_le_bytes(checksum)) << 16);
        put(12, new.source.0[3]);
        put(16, new.destination.0[3]);
        Ok(())
    }
}

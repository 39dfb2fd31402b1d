//! IPv6 (RFC 8200).

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::TTL;
use network_types::ip::{IpProto, Ipv6Hdr};

use crate::checksum::Sum;
use crate::frame::{Context, Frame};
use crate::ip::{Envelope, IpFamily, Layout, MAX_HEADERS_LEN, Piece};
use crate::maps;
use crate::shared::Shared;

const HOP_BY_HOP: u8 = IpProto::HopOpt as u8;
const ROUTING: u8 = IpProto::Ipv6Route as u8;
const FRAGMENT: u8 = IpProto::Ipv6Frag as u8;
const AUTHENTICATION: u8 = IpProto::Ah as u8;
const OPTIONS: u8 = IpProto::Ipv6Opts as u8;

/// RFC 8200 §4.1 has each kind at most once, and destination options twice.
const MAX_EXTENSIONS: usize = 6;

const OFFSET: u16 = 0xfff8;
const MORE_FRAGMENTS: u16 = 1;

/// How far the extension headers have been read. It is kept in a map, where the verifier does not follow it through
/// every combination of them.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Walk {
    headers_len: u32,
    datagram: u32,
    fragment: u16,
    protocol: u8,
}

#[inline(never)]
fn walk_extensions(context: Context, offset: usize, progress: &Shared<Walk>) {
    let frame = context.frame();
    for _ in 0..MAX_EXTENSIONS {
        let mut walk = progress.get();
        if !is_extension(walk.protocol) || walk.fragment & OFFSET != 0 {
            return;
        }
        let Some(&[next, units, high, low, ref id @ ..]) =
            frame.get::<[u8; 8]>(offset + (walk.headers_len & MAX_HEADERS_LEN) as usize)
        else {
            return progress.set(Walk { headers_len: u32::MAX, ..walk });
        };
        walk.headers_len += match walk.protocol {
            FRAGMENT => {
                (walk.fragment, walk.datagram) = (u16::from_be_bytes([high, low]), u32::from_ne_bytes(*id));
                8
            }
            AUTHENTICATION => (u32::from(units) + 2) * 4,
            _ => (u32::from(units) + 1) * 8,
        };
        progress.set(Walk { protocol: next, ..walk });
    }
}

pub struct Ipv6;

impl IpFamily for Ipv6 {
    type Header = Ipv6Hdr;
    const VERSION: u8 = 6;
    const ETHER_TYPE: u16 = 0x86dd_u16.to_be();
    const PROTOCOL: u8 = IpProto::Ipv6 as u8;
    const ICMP: u8 = IpProto::Ipv6Icmp as u8;
    const TOO_BIG: [u8; 2] = [2, 0];
    const MIN_MTU: u32 = 1280;
    const MAX_ERROR_LEN: u32 = 1280;

    #[inline(always)]
    fn source(header: &Ipv6Hdr) -> Address {
        Address::v6(&header.src_addr)
    }

    #[inline(always)]
    fn destination(header: &Ipv6Hdr) -> Address {
        Address::v6(&header.dst_addr)
    }

    #[inline(always)]
    fn class(header: &Ipv6Hdr) -> u8 {
        header.vcf[0] << 4 | header.vcf[1] >> 4
    }

    #[inline(always)]
    fn may_be_split(_: &Ipv6Hdr) -> bool {
        false
    }

    #[inline(always)]
    fn is_icmp_error(kind: u8) -> bool {
        kind < 128
    }

    #[inline(always)]
    fn is_from_one_host(header: &Ipv6Hdr) -> bool {
        !matches!(header.src_addr[0], 0 | 0xff)
    }

    #[inline(always)]
    fn pass_on(header: &mut Ipv6Hdr, _: u16) -> bool {
        header.hop_limit = header.hop_limit.saturating_sub(1);
        header.hop_limit > 0
    }

    #[inline(always)]
    fn readdress(header: &mut Ipv6Hdr, source: &Address, destination: &Address, _: Sum) {
        (header.src_addr, header.dst_addr) = (source.v6_bytes(), destination.v6_bytes());
    }

    #[inline(always)]
    fn mark_congested(header: &mut Ipv6Hdr) {
        header.vcf[1] |= 0x30;
    }

    #[inline(always)]
    fn protocol_if_whole(header: &Ipv6Hdr) -> Option<u8> {
        (header.version() == 6).then_some(header.next_hdr)
    }

    #[inline(always)]
    fn plain_layout(header: &Ipv6Hdr) -> Option<Layout> {
        let len = u32::from(header.payload_len()) + Ipv6Hdr::LEN as u32;
        Layout::plain(len, Ipv6Hdr::LEN, Self::protocol_if_whole(header)?)
    }

    #[inline(always)]
    fn layout(frame: &Frame, offset: usize) -> Result<Layout, DropReason> {
        let header = frame.get::<Ipv6Hdr>(offset).ok_or(DropReason::Truncated)?;
        if header.version() != 6 {
            return Err(DropReason::BadIpHeader);
        }
        let len = u32::from(header.payload_len()) + Ipv6Hdr::LEN as u32;
        let walk = &maps::scratch()?.walk;
        walk.set(Walk {
            headers_len: Ipv6Hdr::LEN as u32,
            datagram: 0,
            fragment: 0,
            protocol: header.next_hdr,
        });
        walk_extensions(frame.context(), offset, walk);
        let Walk { headers_len, datagram, fragment, protocol } = walk.get();
        // An atomic fragment, with no offset and none to follow, is a whole packet (RFC 6946).
        let piece = Piece::new(fragment & OFFSET != 0, fragment & MORE_FRAGMENTS != 0);
        if headers_len > len {
            return Err(DropReason::BadIpHeader);
        }
        if is_extension(protocol) && piece != Piece::Later {
            return Err(DropReason::TooManyHeaders);
        }
        Ok(Layout { len, headers_len: headers_len & MAX_HEADERS_LEN, datagram, protocol, piece })
    }

    /// The addresses and the length cancel against the pseudo-header, which leaves the first word, the hop limit,
    /// and the protocol in another position.
    #[inline(always)]
    fn sum_of_plain(header: &Ipv6Hdr) -> Sum {
        let rest = u32::from(header.next_hdr) * 0xff + u32::from(header.hop_limit);
        Sum(u32::from_be_bytes(header.vcf).into()).plus(rest)
    }

    #[inline(always)]
    fn write(header: &mut Ipv6Hdr, envelope: &Envelope) {
        *header = Ipv6Hdr {
            vcf: (6 << 28 | u32::from(envelope.class) << 20 | envelope.label & 0xf_ffff).to_be_bytes(),
            payload_len: (envelope.payload_len as u16).to_be_bytes(),
            next_hdr: envelope.protocol,
            hop_limit: TTL,
            src_addr: envelope.source.v6_bytes(),
            dst_addr: envelope.destination.v6_bytes(),
        };
    }
}

#[inline(always)]
fn is_extension(protocol: u8) -> bool {
    const ALL: u64 = 1 << HOP_BY_HOP | 1 << ROUTING | 1 << FRAGMENT | 1 << AUTHENTICATION | 1 << OPTIONS;
    protocol < 64 && ALL >> protocol & 1 != 0
}

//! IPv6 (RFC 8200).

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::TTL;
use network_types::ip::{IpProto, Ipv6Hdr};

use super::checksum::{Change, Sum};
use super::ip::{Fragment, IpFamily, Layout, MAX_HEADERS_LEN, NewHeader};
use crate::bpf::frame::Frame;
use crate::bpf::hint::opaque;

const HOP_BY_HOP: u8 = IpProto::HopOpt as u8;
const ROUTING: u8 = IpProto::Ipv6Route as u8;
const FRAGMENT: u8 = IpProto::Ipv6Frag as u8;
const AUTHENTICATION: u8 = IpProto::Ah as u8;
const OPTIONS: u8 = IpProto::Ipv6Opts as u8;

/// RFC 8200 §4.1 has each kind at most once, and destination options twice.
const MAX_EXTENSIONS: usize = 6;

const OFFSET: u16 = 0xfff8;
const MORE_FRAGMENTS: u16 = 1;

/// What the extension headers say.
#[derive(Clone, Copy)]
struct Walk {
    headers_len: u32,
    datagram: u32,
    protocol: u8,
    fragment_bits: u8,
}

impl Walk {
    /// As `headers_len`: the frame ends within them.
    const CUT_SHORT: u32 = 0;
    const HAS_MORE: u8 = 1;
    const HAS_OFFSET: u8 = 2;

    #[inline(always)]
    fn pack(self) -> u64 {
        let low = self.headers_len & MAX_HEADERS_LEN
            | u32::from(self.protocol) << 16
            | u32::from(self.fragment_bits) << 24;
        u64::from(self.datagram) << 32 | u64::from(low)
    }

    #[inline(always)]
    fn unpack(word: u64) -> Self {
        let word = opaque(word as usize);
        let (headers_len, datagram) = (word as u32 & MAX_HEADERS_LEN, (word >> 32) as u32);
        Self { headers_len, datagram, protocol: (word >> 16) as u8, fragment_bits: (word >> 24) as u8 }
    }
}

/// Returns a packed `Walk`. As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn walk_extensions(frame: &Frame, offset: usize, mut protocol: u8) -> u64 {
    let (mut headers_len, mut field, mut datagram) = (Ipv6Hdr::LEN as u32, 0, 0);
    for _ in 0..opaque(MAX_EXTENSIONS) {
        if !is_extension(protocol) || field & OFFSET != 0 {
            break;
        }
        let at = offset + (headers_len & MAX_HEADERS_LEN) as usize;
        let Some(&[next, units, high, low, ref id @ ..]) = frame.get::<[u8; 8]>(at) else {
            headers_len = Walk::CUT_SHORT;
            break;
        };
        // With masks in place of branches, the verifier follows one path, and not each order of the kinds.
        let (is_fragment, is_authentication) =
            (mask_if(protocol, FRAGMENT), mask_if(protocol, AUTHENTICATION));
        field = field & !is_fragment as u16 | u16::from_be_bytes([high, low]) & is_fragment as u16;
        datagram = datagram & !is_fragment | u32::from_ne_bytes(*id) & is_fragment;
        // An authentication header counts in units of four bytes, and the others in eight.
        let units = u32::from(units) & !is_fragment;
        headers_len += 8 + 4 * units + ((4 * units) & !is_authentication);
        protocol = next;
    }
    let fragment_bits = u8::from(field & OFFSET != 0) * Walk::HAS_OFFSET
        + u8::from(field & MORE_FRAGMENTS != 0) * Walk::HAS_MORE;
    Walk { headers_len, datagram, protocol, fragment_bits }.pack()
}

#[derive(Clone, Copy)]
pub struct Ipv6;

impl IpFamily for Ipv6 {
    type Header = Ipv6Hdr;
    const VERSION: u8 = 6;
    const ETHER_TYPE: u16 = 0x86dd_u16.to_be();
    const PROTOCOL: u8 = IpProto::Ipv6 as u8;
    const ICMP: u8 = IpProto::Ipv6Icmp as u8;
    const TOO_BIG: [u8; 2] = [2, 0];
    const TIME_EXCEEDED: [u8; 2] = [3, 0];
    const PORT_UNREACHABLE: [u8; 2] = [1, 4];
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
    fn len(header: &Ipv6Hdr) -> u32 {
        u32::from(header.payload_len()) + Ipv6Hdr::LEN as u32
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
        if header.hop_limit <= 1 {
            return false;
        }
        header.hop_limit -= 1;
        true
    }

    #[inline(always)]
    fn readdress(header: &mut Ipv6Hdr, source: &Address, destination: &Address) -> Change {
        let replace = |change: Change, field: &mut [u8; 16], new: &Address| {
            let old = Address::v6(field);
            put_address(field, new);
            let word = |change: Change, n: usize| change.replacing(old.0[n], new.0[n]);
            word(word(word(word(change, 0), 1), 2), 3)
        };
        let change = replace(Change::NONE, &mut header.src_addr, source);
        replace(change, &mut header.dst_addr, destination)
    }

    #[inline(always)]
    fn set_ecn(header: &mut Ipv6Hdr, ecn: u8) {
        header.vcf[1] = header.vcf[1] & !0x30 | ecn << 4;
    }

    #[inline(always)]
    fn protocol_if_whole(header: &Ipv6Hdr) -> Option<u8> {
        (header.version() == 6).then_some(header.next_hdr)
    }

    #[inline(always)]
    fn layout(frame: &Frame, offset: usize) -> Result<Layout, DropReason> {
        let header = frame.get::<Ipv6Hdr>(offset).ok_or(DropReason::Truncated)?;
        if header.version() != 6 {
            return Err(DropReason::BadIpHeader);
        }
        let walk = if is_extension(header.next_hdr) {
            Walk::unpack(walk_extensions(frame, offset, header.next_hdr))
        } else {
            Walk {
                headers_len: Ipv6Hdr::LEN as u32,
                datagram: 0,
                protocol: header.next_hdr,
                fragment_bits: 0,
            }
        };
        // An atomic fragment, with no offset and none to follow, is a whole packet (RFC 6946).
        let fragment = Fragment::new(
            walk.fragment_bits & Walk::HAS_OFFSET != 0,
            walk.fragment_bits & Walk::HAS_MORE != 0,
        );
        let (len, Walk { headers_len, datagram, protocol, .. }) = (Self::len(header), walk);
        if headers_len == Walk::CUT_SHORT || headers_len > len {
            return Err(DropReason::BadIpHeader);
        }
        if is_extension(protocol) && fragment != Fragment::LATER {
            return Err(DropReason::TooManyHeaders);
        }
        Ok(Layout { len, headers_len, datagram, protocol, fragment })
    }

    /// In a later fragment, the fragment header is the last.
    #[inline(always)]
    fn end_of_datagram(frame: &Frame, offset: usize, layout: &Layout) -> u32 {
        let at = offset + (layout.headers_len.wrapping_sub(6) & MAX_HEADERS_LEN) as usize;
        match frame.get(at).map(|&bytes| u16::from_be_bytes(bytes)) {
            Some(field) if layout.fragment == Fragment::LATER && field & MORE_FRAGMENTS == 0 => {
                u32::from(field & OFFSET) + layout.len - layout.headers_len
            }
            _ => 0,
        }
    }

    /// The addresses and the length cancel against the pseudo-header, which leaves the first word, the hop limit,
    /// and the protocol in another position.
    #[inline(always)]
    fn sum_of_plain(header: &Ipv6Hdr) -> Sum {
        let rest = u32::from(header.next_hdr) * 0xff + u32::from(header.hop_limit);
        Sum(u32::from_be_bytes(header.vcf).into()).plus(rest)
    }

    #[inline(always)]
    fn write(frame: &mut Frame, offset: usize, new: &NewHeader) -> Result<(), DropReason> {
        let header = frame.get_mut::<Ipv6Hdr>(offset)?;
        header.vcf = (6 << 28 | u32::from(new.class) << 20 | new.label & 0xf_ffff).to_be_bytes();
        header.payload_len = (new.payload_len as u16).to_be_bytes();
        (header.next_hdr, header.hop_limit) = (new.protocol, TTL);
        put_address(&mut header.src_addr, &new.source);
        put_address(&mut header.dst_addr, &new.destination);
        Ok(())
    }
}

#[inline(always)]
pub fn put_address(field: &mut [u8; 16], address: &Address) {
    let [front, back] = address.halves();
    field[..8].copy_from_slice(&front.to_le_bytes());
    field[8..].copy_from_slice(&back.to_le_bytes());
}

/// All ones if the two are equal, and else zero.
#[inline(always)]
fn mask_if(protocol: u8, kind: u8) -> u32 {
    opaque(opaque(usize::from(protocol ^ kind)).wrapping_sub(1) >> 32) as u32
}

#[inline(always)]
fn is_extension(protocol: u8) -> bool {
    const ALL: u64 = 1 << HOP_BY_HOP | 1 << ROUTING | 1 << FRAGMENT | 1 << AUTHENTICATION | 1 << OPTIONS;
    protocol < 64 && ALL >> protocol & 1 != 0
}

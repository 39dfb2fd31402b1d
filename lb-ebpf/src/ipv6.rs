//! IPv6 (RFC 8200).

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::TTL;
use network_types::ip::{IpProto, Ipv6Hdr};

use crate::frame::Frame;
use crate::ip::{Envelope, IpFamily, Layout};

const HOP_BY_HOP: u8 = IpProto::HopOpt as u8;
const ROUTING: u8 = IpProto::Ipv6Route as u8;
const FRAGMENT: u8 = IpProto::Ipv6Frag as u8;
const AUTHENTICATION: u8 = IpProto::Ah as u8;
const OPTIONS: u8 = IpProto::Ipv6Opts as u8;

/// RFC 8200 §4.1 has each kind at most once, and destination options twice.
const MAX_EXTENSIONS: usize = 6;

pub struct Ipv6;

impl IpFamily for Ipv6 {
    type Header = Ipv6Hdr;
    const VERSION: u8 = 6;
    const ETHER_TYPE: u16 = 0x86dd_u16.to_be();
    const PROTOCOL: u8 = IpProto::Ipv6 as u8;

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
    fn layout(frame: &Frame, offset: usize, header: &Ipv6Hdr) -> Result<Layout, DropReason> {
        if header.version() != 6 {
            return Err(DropReason::BadIpHeader);
        }
        let mut layout = Layout {
            len: u32::from(header.payload_len()) + Ipv6Hdr::LEN as u32,
            headers_len: Ipv6Hdr::LEN as u32,
            protocol: header.next_hdr,
            is_fragment: false,
        };
        for _ in 0..MAX_EXTENSIONS {
            if !is_extension(layout.protocol) || layout.is_fragment {
                return Ok(layout);
            }
            let extension =
                frame.get::<[u8; 8]>(offset + layout.headers_len as usize).ok_or(DropReason::Truncated)?;
            let units = u32::from(extension[1]);
            layout.headers_len += match layout.protocol {
                FRAGMENT => {
                    // An atomic fragment, with no offset and none to follow, is a whole packet (RFC 6946).
                    layout.is_fragment = u16::from_be_bytes([extension[2], extension[3]]) & 0xfff9 != 0;
                    8
                }
                AUTHENTICATION => (units + 2) * 4,
                _ => (units + 1) * 8,
            };
            layout.protocol = extension[0];
            if layout.headers_len > layout.len {
                return Err(DropReason::BadIpHeader);
            }
        }
        if is_extension(layout.protocol) && !layout.is_fragment {
            Err(DropReason::TooManyHeaders)
        } else {
            Ok(layout)
        }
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

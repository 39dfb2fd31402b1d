//! On a backend: takes a VIP's packets out of their tunnel, and hands them to the host.

#![expect(clippy::needless_borrows_for_generic_args, reason = "a copy of a key would not be aligned")]

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{HashMap, LpmTrie};
use lb_common::agent::{MAX_ADDRESSES, MAX_NETWORKS, MAX_VIPS, SOURCE_BITS, Source, source};
use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::path::GUE_LEN;

use crate::ethernet::{self, Ethernet};
use crate::frame::{Context, Frame};
use crate::ip::IpFamily;
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::packet::UDP;
use crate::verdict::{Outcome, Verdict};

/// ECN's "congestion experienced".
const CONGESTED: u8 = 3;

#[map]
static AGENT_VIPS: HashMap<Address, u8> = HashMap::with_max_entries(MAX_VIPS as u32, 0);
#[map]
static AGENT_OWN: HashMap<Address, u8> = HashMap::with_max_entries(MAX_ADDRESSES as u32, 0);
/// Each network's value is its IP version, since IPv4 addresses lie within IPv6's.
#[map]
static AGENT_FROM: LpmTrie<Source, u8> = LpmTrie::with_max_entries(MAX_NETWORKS as u32, BPF_F_NO_PREALLOC);
#[unsafe(no_mangle)]
static AGENT_GUE_PORT: Global<u16> = Global::new(0);

/// Whatever is not a tunnel's packet for a VIP, from a balancer, is the host's to judge.
#[inline(always)]
pub fn run(context: Context) -> Verdict {
    let mut frame = context.frame();
    let outcome = match Ethernet::parse(&frame) {
        Some(Ethernet { ether_type: Ipv4::ETHER_TYPE, len }) => open::<Ipv4>(&mut frame, len),
        Some(Ethernet { ether_type: Ipv6::ETHER_TYPE, len }) => open::<Ipv6>(&mut frame, len),
        _ => Ok(Verdict::PASS),
    };
    outcome.unwrap_or(Verdict::PASS)
}

/// LLVM writes keys in whole words, which the verifier wants aligned on the stack.
#[repr(align(8))]
struct Aligned<T>(T);

/// Where a tunnel's packet lies in its frame.
struct Tunnel {
    offset: usize,
    inner: usize,
    is_congested: bool,
}

#[inline(always)]
fn open<Outer: IpFamily>(frame: &mut Frame, offset: usize) -> Outcome {
    let outer = frame.get::<Outer::Header>(offset).ok_or(DropReason::Truncated)?;
    let mut protocol = Outer::protocol_if_whole(outer).ok_or(DropReason::BadIpHeader)?;
    let mut inner = offset + Outer::HEADER_LEN;
    if protocol == UDP {
        let gue = frame.get::<[u8; GUE_LEN]>(inner).ok_or(DropReason::Truncated)?;
        if u16::from_be_bytes([gue[2], gue[3]]) != AGENT_GUE_PORT.load() || gue[8] | gue[10] | gue[11] != 0 {
            return Ok(Verdict::PASS);
        }
        (protocol, inner) = (gue[9], inner + GUE_LEN);
    }
    let is_tunnel = protocol == Ipv4::PROTOCOL || protocol == Ipv6::PROTOCOL;
    if !is_tunnel
        || AGENT_FROM.get(&Aligned(Key::new(SOURCE_BITS, source(Outer::source(outer)))).0)
            != Some(&Outer::VERSION)
    {
        return Ok(Verdict::PASS);
    }
    if AGENT_OWN.get_ptr(&Aligned(Outer::destination(outer)).0).is_none() {
        return Ok(Verdict::PASS);
    }
    let tunnel = Tunnel { offset, inner, is_congested: Outer::class(outer) & CONGESTED == CONGESTED };
    if protocol == Ipv4::PROTOCOL { unwrap::<Ipv4>(frame, &tunnel) } else { unwrap::<Ipv6>(frame, &tunnel) }
}

#[inline(always)]
fn unwrap<Inner: IpFamily>(frame: &mut Frame, tunnel: &Tunnel) -> Outcome {
    let header = frame.place::<Inner::Header>(tunnel.inner)?;
    if AGENT_VIPS.get_ptr(&Aligned(Inner::destination(header)).0).is_none() {
        return Ok(Verdict::PASS);
    }
    // A mark from a router on the way must reach the sender, as a loss if it knows no marks (RFC 6040 §4.2).
    if tunnel.is_congested {
        if Inner::class(header) & CONGESTED == 0 {
            return Ok(Verdict::DROP);
        }
        Inner::mark_congested(header);
    }
    ethernet::strip(frame, tunnel.offset, tunnel.inner - tunnel.offset, Inner::ETHER_TYPE)?;
    Ok(Verdict::PASS)
}

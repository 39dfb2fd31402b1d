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
use crate::relay;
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
    let frame = context.frame();
    let outcome = match Ethernet::parse(&frame) {
        Some(Ethernet { ether_type: Ipv4::ETHER_TYPE, len }) => open::<Ipv4>(&frame, len),
        Some(Ethernet { ether_type: Ipv6::ETHER_TYPE, len }) => open::<Ipv6>(&frame, len),
        _ => Ok(Verdict::PASS),
    };
    outcome.unwrap_or(Verdict::PASS)
}

/// LLVM writes keys in whole words, which the verifier wants aligned on the stack.
#[repr(align(8))]
pub struct Aligned<T>(pub T);

#[inline(always)]
pub fn is_own(address: &Aligned<Address>) -> bool {
    AGENT_OWN.get_ptr(&address.0).is_some()
}

#[inline(always)]
pub fn is_trusted<Outer: IpFamily>(sender: Address) -> bool {
    AGENT_FROM.get(&Aligned(Key::new(SOURCE_BITS, source(sender))).0) == Some(&Outer::VERSION)
}

/// Where a tunnel's packet lies in its frame.
struct Tunnel {
    offset: usize,
    inner: usize,
    is_congested: bool,
    /// Whether it names another backend to try.
    has_next: bool,
}

#[inline(always)]
fn open<Outer: IpFamily>(frame: &Frame, offset: usize) -> Outcome {
    let outer = frame.get::<Outer::Header>(offset).ok_or(DropReason::Truncated)?;
    let mut protocol = Outer::protocol_if_whole(outer).ok_or(DropReason::BadIpHeader)?;
    let (mut inner, mut has_next) = (offset + Outer::HEADER_LEN, false);
    if protocol == UDP {
        let gue = frame.get::<[u8; GUE_LEN]>(inner).ok_or(DropReason::Truncated)?;
        if u16::from_be_bytes([gue[2], gue[3]]) != AGENT_GUE_PORT.load()
            || gue[8] & 0xe0 | gue[10] | gue[11] != 0
        {
            return Ok(Verdict::PASS);
        }
        let private_len = usize::from(gue[8] & 0x1f) * 4;
        has_next = relay::has_next::<Outer>(frame, inner + GUE_LEN, private_len);
        (protocol, inner) = (gue[9], inner + GUE_LEN + private_len);
    }
    let is_tunnel = protocol == Ipv4::PROTOCOL || protocol == Ipv6::PROTOCOL;
    if !is_tunnel
        || !is_trusted::<Outer>(Outer::source(outer))
        || !is_own(&Aligned(Outer::destination(outer)))
    {
        return Ok(Verdict::PASS);
    }
    let tunnel =
        Tunnel { offset, inner, has_next, is_congested: Outer::class(outer) & CONGESTED == CONGESTED };
    let context = frame.context();
    if protocol == Ipv4::PROTOCOL {
        unwrap::<Outer, Ipv4>(context, &tunnel)
    } else {
        unwrap::<Outer, Ipv6>(context, &tunnel)
    }
}

#[inline(always)]
fn unwrap<Outer: IpFamily, Inner: IpFamily>(context: Context, tunnel: &Tunnel) -> Outcome {
    let vip = context.frame().get(tunnel.inner).map(Inner::destination).ok_or(DropReason::Truncated)?;
    if AGENT_VIPS.get_ptr(&Aligned(vip).0).is_none() {
        return Ok(Verdict::PASS);
    }
    if tunnel.has_next && relay::is_stray::<Inner>(context, tunnel.inner) {
        let verdict = relay::pass_on::<Outer>(context, tunnel.offset);
        if verdict != Verdict::PASS {
            return Ok(verdict);
        }
    }
    let frame = &mut context.frame();
    let header = frame.place::<Inner::Header>(tunnel.inner)?;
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

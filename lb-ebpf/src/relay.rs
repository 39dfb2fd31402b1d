//! On a backend: passes a packet that no socket here wants on to the next backend that it names.
#![expect(clippy::needless_borrows_for_generic_args, reason = "a copy of a key would not be aligned")]

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, BPF_F_NO_PREALLOC, BPF_TCP_LISTEN};
use aya_ebpf::helpers::generated::{bpf_sk_release, bpf_skc_lookup_tcp, bpf_tcp_check_syncookie};
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lb_common::agent::MAX_PEERS;
use lb_common::chance::{HEADER_LEN, MARK, MAX_ADDRESSES};
use lb_common::counters::DropReason;
use lb_common::flow::{Address, Protocol};
use lb_common::path::{GUE_LEN, Path};
use lb_common::rules::Signal;

use crate::agent::{Aligned, is_own, is_trusted};
use crate::checksum::Sum;
use crate::frame::{Context, Frame};
use crate::ip::{IpFamily, Piece};
use crate::packet::TcpBytes;
use crate::reading;
use crate::unusual::Kind;
use crate::verdict::{Outcome, Verdict};
use crate::{ethernet, maps};

/// The agent fills it as packets ask for their peers.
#[map]
static AGENT_PEERS: HashMap<Address, Path> = HashMap::with_max_entries(MAX_PEERS as u32, BPF_F_NO_PREALLOC);

/// Whether the packet at `offset` is TCP's, or an error about TCP, and belongs to no connection of this host.
#[inline(always)]
pub fn is_stray<Ip: IpFamily>(context: Context, offset: usize) -> bool {
    reading::parse::<Ip>(context, offset).is_ok_and(|refusal| refusal.reason().is_none())
        && lacks_socket::<Ip>(context, offset) != 0
}

#[inline(never)]
fn lacks_socket<Ip: IpFamily>(context: Context, offset: usize) -> u32 {
    let Ok(scratch) = maps::scratch() else { return 0 };
    let unusual = scratch.unusual.view();
    let (flow, is_segment) = (&unusual.flow, unusual.kind == Kind::OfAFlow);
    if unusual.kind == Kind::Other
        || unusual.layout.piece != Piece::Whole
        || flow.protocol != Protocol::Tcp
        || is_segment && unusual.signal == Signal::Open
    {
        return 0;
    }
    let (from, to, ports) = (flow.client.0, flow.vip.0, flow.ports.0);
    let (mut tuple, len) = if Ip::VERSION == 4 {
        (Aligned([from[3], to[3], ports, 0, 0, 0, 0, 0, 0]), 12)
    } else {
        (Aligned([from[0], from[1], from[2], from[3], to[0], to[1], to[2], to[3], ports]), 36)
    };
    // SAFETY: the tuple has that length, the headers lie in the frame, and the socket is released on every path.
    unsafe {
        let here = i64::from(BPF_F_CURRENT_NETNS) as u64;
        let socket = bpf_skc_lookup_tcp(context.raw(), tuple.0.as_mut_ptr().cast(), len, here, 0);
        if socket.is_null() {
            return 1;
        }
        let (mut is_stray, frame) =
            ((&raw const (*socket).state).read_volatile() == BPF_TCP_LISTEN, context.frame());
        let transport = offset + unusual.layout.bounded().headers_len as usize;
        if is_stray
            && is_segment
            && let (Some(ip), Some(tcp)) = (frame.get::<Ip::Header>(offset), frame.get::<TcpBytes>(transport))
        {
            let (ip, tcp) = (core::ptr::from_ref(ip).cast_mut(), core::ptr::from_ref(tcp).cast_mut());
            let (ip_len, tcp_len) = (Ip::HEADER_LEN as u32, size_of::<TcpBytes>() as u32);
            is_stray = bpf_tcp_check_syncookie(socket.cast(), ip.cast(), ip_len, tcp.cast(), tcp_len) != 0;
        }
        bpf_sk_release(socket.cast());
        is_stray.into()
    }
}

/// Whether the `len` bytes of private data at `at` name a backend that is still to be tried.
#[inline(always)]
pub fn has_next<Outer: IpFamily>(frame: &Frame, at: usize, len: usize) -> bool {
    frame.get::<[u8; HEADER_LEN]>(at).is_some_and(|&[first, second, next, count]| {
        (first, second) == (MARK[0], MARK[1])
            && next < count
            && len == HEADER_LEN + usize::from(count) * address_len::<Outer>()
    })
}

#[inline(always)]
fn address_len<Outer: IpFamily>() -> usize {
    if Outer::VERSION == 4 { 4 } else { 16 }
}

/// Gives `Verdict::PASS`, and changes nothing, if only this host is left to try.
#[inline(never)]
pub fn pass_on<Outer: IpFamily>(context: Context, offset: usize) -> Verdict {
    Verdict::of(try_pass_on::<Outer>(&mut context.frame(), offset))
}

#[inline(always)]
fn try_pass_on<Outer: IpFamily>(frame: &mut Frame, offset: usize) -> Outcome {
    let (udp, mut peer) = (offset + Outer::HEADER_LEN, Aligned(Address([0; 4])));
    let &[_, _, first, count] = frame.get::<[u8; HEADER_LEN]>(udp + GUE_LEN).ok_or(DropReason::Truncated)?;
    // The index only rises, so no packet goes round.
    let mut next = 0;
    for index in 0..MAX_ADDRESSES as u8 {
        let at = udp + GUE_LEN + HEADER_LEN + usize::from(index) * address_len::<Outer>();
        if (first..count).contains(&index) {
            peer.0 = if Outer::VERSION == 4 {
                frame.get(at).copied().map(Address::v4)
            } else {
                frame.get(at).map(Address::v6)
            }
            .ok_or(DropReason::Truncated)?;
            if !is_own(&peer) {
                next = index + 1;
                break;
            }
        }
    }
    if next == 0 {
        return Ok(Verdict::PASS);
    }
    let header = frame.place::<Outer::Header>(offset)?;
    let (sender, own) = (Outer::source(header), Outer::destination(header));
    // The peer takes only what comes from its `--from` networks, which are likely the same as ours.
    let source = if is_trusted::<Outer>(own) { own } else { sender };
    let change = Sum::of_addresses(&sender, &own).negated().and(Sum::of_addresses(&source, &peer.0));
    Outer::readdress(header, &source, &peer.0, change);
    let gue = frame.place::<[u8; GUE_LEN + HEADER_LEN]>(udp)?;
    gue[GUE_LEN + 2] = next;
    if gue[6] | gue[7] != 0 {
        let sum =
            change.plus((!u16::from_be_bytes([gue[6], gue[7]])).into()).plus(u32::from(next - first) << 8);
        gue[6..8].copy_from_slice(&sum.udp_checksum());
    }
    // SAFETY: the agent replaces entries whole, and a replaced one lasts until this program has ended.
    let Some(path) = (unsafe { AGENT_PEERS.get(&peer.0) }) else {
        let len = frame.get::<[u8; 6]>(udp).map_or(0, |udp| u16::from_be_bytes([udp[4], udp[5]]));
        maps::hand_to_daemon(frame, offset, Outer::HEADER_LEN as u32 + u32::from(len))?;
        return Ok(Verdict::DROP);
    };
    ethernet::replace(frame, offset, path, Outer::ETHER_TYPE)?;
    Ok(if frame.ingress_ifindex() == path.ifindex {
        Verdict::TRANSMIT
    } else {
        Verdict::redirect(path.ifindex)
    })
}

//! The program of `lb agent`.

use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

use crate::bpf::frame::Frame;
use crate::packet::ip::IpFamily;
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::verdict::Verdict;
use crate::stages::unwrap::Tunnel;
use crate::stages::{inner_checksum, pull, relay};

#[xdp(frags)]
#[inline(always)]
fn lb_unwrap(xdp: XdpContext) -> u32 {
    let mut frame = Frame::new(xdp);
    pull::for_agent(&mut frame);
    let Some(tunnel) = Tunnel::find(&frame) else { return Verdict::PASS.action() };
    if tunnel.is_for_another(&frame) {
        let relayed = if tunnel.is_outer_ipv4 {
            pass_on::<Ipv4>(&mut frame, tunnel)
        } else {
            pass_on::<Ipv6>(&mut frame, tunnel)
        };
        if let Some(verdict) = relayed {
            return verdict.action();
        }
    }
    if tunnel.is_udp && is_wrong(&frame, tunnel.inner, tunnel.is_inner_ipv4) {
        return Verdict::DROP.action();
    }
    tunnel.unwrap(&mut frame).action()
}

/// As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
fn is_wrong(frame: &Frame, offset: usize, is_ipv4: bool) -> bool {
    if is_ipv4 {
        inner_checksum::is_wrong::<Ipv4>(frame, offset)
    } else {
        inner_checksum::is_wrong::<Ipv6>(frame, offset)
    }
}

/// None if only this host is left to try.
#[inline(always)]
fn pass_on<Outer: IpFamily>(frame: &mut Frame, tunnel: Tunnel) -> Option<Verdict> {
    let (peer, next) = relay::next_peer::<Outer>(frame, tunnel.offset)?;
    Some(relay::pass_on::<Outer>(frame, tunnel.offset, peer, next).unwrap_or(Verdict::DROP))
}

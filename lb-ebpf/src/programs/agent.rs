//! The program of `lb agent`.

use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

use crate::bpf::frame::Frame;
use crate::packet::ip::IpFamily;
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::verdict::Verdict;
use crate::stages::relay;
use crate::stages::unwrap::Tunnel;

#[xdp(frags)]
#[inline(always)]
fn lb_unwrap(xdp: XdpContext) -> u32 {
    let mut frame = Frame::new(xdp);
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
    tunnel.unwrap(&mut frame).action()
}

/// None if only this host is left to try.
#[inline(always)]
fn pass_on<Outer: IpFamily>(frame: &mut Frame, tunnel: Tunnel) -> Option<Verdict> {
    let (peer, next) = relay::next_peer::<Outer>(frame, tunnel.offset)?;
    Some(relay::pass_on::<Outer>(frame, tunnel.offset, peer, next).unwrap_or(Verdict::DROP))
}

//! The balancer, from frame to verdict.
//!
//! The common packet, TCP or UDP right behind a fixed IP header, is handled without a call. All that is rare lies in
//! functions of its own, where it takes no registers or stack from the common packet.

use lb_common::counters::DropReason;

use crate::ethernet::{self, Ethernet};
use crate::frame::{Context, Frame};
use crate::ip::IpFamily;
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::packet::Packet;
use crate::services::Vip;
use crate::verdict::{Outcome, Verdict};
use crate::{flows, forward, maps, oversize, reply, unusual};

#[inline(always)]
pub fn run(context: Context) -> Verdict {
    let mut frame = context.frame();
    let Some(ethernet) = Ethernet::parse(&frame) else {
        return Verdict::PASS;
    };
    match ethernet.ether_type {
        Ipv4::ETHER_TYPE => answer::<Ipv4>(context, Verdict::of(balance::<Ipv4>(&mut frame, ethernet.len))),
        Ipv6::ETHER_TYPE => answer::<Ipv6>(context, Verdict::of(balance::<Ipv6>(&mut frame, ethernet.len))),
        _ => Verdict::PASS,
    }
}

/// Some packets that cannot be forwarded get a reply.
#[inline(always)]
fn answer<Ip: IpFamily>(context: Context, verdict: Verdict) -> Verdict {
    let offset = || Ethernet::parse(&context.frame()).map_or(0, |ethernet| ethernet.len);
    if verdict.reason().is_none() {
        verdict
    } else if verdict.is_dropped_for(DropReason::TooBig) {
        oversize::refuse_or_split::<Ip>(context, offset())
    } else if verdict.is_dropped_for(DropReason::FlowReset)
        || verdict.is_dropped_for(DropReason::NatUnknownFlow)
    {
        reply::reset::<Ip>(context, offset(), verdict)
    } else {
        verdict
    }
}

#[inline(always)]
fn balance<Ip: IpFamily>(frame: &mut Frame, offset: usize) -> Outcome {
    let Some(header) = frame.get::<Ip::Header>(offset) else {
        return Ok(Verdict::PASS);
    };
    let Some(vip) = Vip::find::<Ip>(maps::directory()?, header) else {
        return Ok(Verdict::PASS);
    };
    if !ethernet::is_for_us(frame, vip.catalog) && !vip.is_only_a_nat_source() {
        return Ok(turn_away::<Ip>(frame.context(), offset));
    }
    if !vip.is_nat_source()
        && let Some(layout) = Ip::plain_layout(header)
    {
        if !frame.holds(offset + layout.len as usize) {
            return Err(DropReason::Truncated);
        }
        let packet = Packet::parse::<Ip>(frame, offset, header, &layout)?;
        let Some(id) = vip.service(&packet.flow) else {
            return vip.unserved();
        };
        let service = maps::service(id)?;
        if service.is_plain() {
            let choice = flows::choose(&packet, id, service, &vip)?;
            return forward::carry_out::<Ip>(frame, &packet, choice, vip.catalog);
        }
    }
    unusual::balance::<Ip>(frame.context(), offset, &vip)
}

/// For a frame to an unknown MAC address. That may be ours since a moment ago, and the host would answer a held
/// VIP's packet with a reset.
#[inline(never)]
fn turn_away<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    let frame = context.frame();
    let service = || {
        let header = frame.get::<Ip::Header>(offset)?;
        let vip = Vip::find::<Ip>(maps::directory().ok()?, header).filter(Vip::is_local)?;
        vip.service(&Packet::parse::<Ip>(&frame, offset, header, &Ip::plain_layout(header)?).ok()?.flow)
    };
    service().map_or(Verdict::PASS, |_| Verdict::DROP.because(DropReason::NotOurMac))
}

//! The common packet, from frame to verdict: TCP or UDP right behind a fixed IP header, of a flow that has its backend.
//!
//! It is handled without a call. Any other is left in the scratch space for `unusual`, where it takes no registers or
//! stack from the common one, and which the verifier then has to follow only once.

use lb_common::clock::Moment;

use crate::choice::Choice;
use crate::ethernet::{Entrance, Ethernet};
use crate::frame::{Context, Frame};
use crate::ip::IpFamily;
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::packet::Packet;
use crate::services::Vip;
use crate::verdict::{Outcome, Verdict};
use crate::{flows, forward, maps, unusual};

#[inline(always)]
pub fn run(context: Context) -> Verdict {
    // The clock is a call, so it is read while no register is in use.
    let (now, mut frame) = (maps::moment(), context.frame());
    match Ethernet::parse(&frame) {
        Some(Ethernet { ether_type: Ipv4::ETHER_TYPE, len }) => {
            Verdict::of(balance::<Ipv4>(&mut frame, len, now))
        }
        Some(Ethernet { ether_type: Ipv6::ETHER_TYPE, len }) => {
            Verdict::of(balance::<Ipv6>(&mut frame, len, now))
        }
        _ => Verdict::PASS,
    }
}

#[inline(always)]
fn balance<Ip: IpFamily>(frame: &mut Frame, offset: usize, now: Moment) -> Outcome {
    let Some(header) = frame.get::<Ip::Header>(offset) else {
        return Ok(Verdict::PASS);
    };
    let Some(vip) = Vip::find::<Ip>(maps::directory()?, header) else {
        return Ok(Verdict::PASS);
    };
    let (Some(entrance), Some(layout)) = (Entrance::of(frame, vip.catalog), Ip::plain_layout(header)) else {
        return Ok(Verdict::UNREAD);
    };
    if !frame.holds(offset + layout.len as usize) {
        return Ok(Verdict::UNREAD);
    }
    let Ok(packet) = Packet::parse::<Ip>(frame, offset, header, &layout) else {
        return Ok(Verdict::UNREAD);
    };
    let (id, mut choice) = (vip.service(&packet.flow), Choice::UNDECIDED);
    if let Some(id) = id.filter(|_| !vip.is_nat_source()) {
        let service = maps::service(id)?;
        if !service.translates() {
            choice = flows::choose(&packet, id, service, &vip, now)?;
            if choice != Choice::UNDECIDED && !service.has_second_chance() {
                return forward::carry_out::<Ip>(frame, &packet, choice, entrance);
            }
        }
    }
    unusual::keep::<Ip>(frame, &packet, &vip, id, choice)
}

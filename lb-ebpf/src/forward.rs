//! Puts a backend's headers on a packet and sends it.

use lb_common::counters::DropReason;

use lb_common::path::Wrap;

use crate::choice::Choice;
use crate::ethernet::Entrance;
use crate::frame::Frame;
use crate::ip::IpFamily;
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::packet::Packet;
use crate::shared::copy_words;
use crate::verdict::{Outcome, Verdict};
use crate::{ethernet, maps, trace, tunnel};

/// A packet that is too big is left untouched, with its path in the scratch space.
#[inline(always)]
pub fn carry_out<Ip: IpFamily>(
    frame: &mut Frame,
    packet: &Packet,
    choice: Choice,
    entrance: Entrance,
) -> Outcome {
    let id = choice.backend()?;
    let backend = maps::backend(id)?;
    let path = maps::path(id, backend)?;
    if packet.len > path.mtu {
        maps::scratch()?.path.change(|copy| copy_words::<_, 16>(path, copy));
        trace::note_backend(id);
        if frame.get(packet.offset).is_some_and(Ip::may_be_split) {
            maps::count_traffic(id, packet.len, choice.opens_flow());
        }
        return Err(DropReason::TooBig);
    }
    let is_hairpin = entrance.is(frame, path.ifindex);
    match path.wrap {
        Wrap::IPV4 => tunnel::ipip::<Ip, Ipv4>(frame, packet, path)?,
        Wrap::IPV6 => tunnel::ipip::<Ip, Ipv6>(frame, packet, path)?,
        Wrap::GUE_IPV4 => tunnel::gue::<Ip, Ipv4>(frame, packet, path)?,
        Wrap::GUE_IPV6 => tunnel::gue::<Ip, Ipv6>(frame, packet, path)?,
        _ => ethernet::replace(frame, packet.offset, path, Ip::ETHER_TYPE)?,
    }
    maps::count_traffic(id, packet.len, choice.opens_flow());
    trace::note_backend(id);
    Ok(if is_hairpin { Verdict::TRANSMIT } else { Verdict::redirect(path.ifindex) })
}

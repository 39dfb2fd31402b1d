//! The balancer, from frame to verdict.

use aya_ebpf::programs::XdpContext;
use lb_common::counters::DropReason;
use lb_common::directory::Directory;

use crate::ethernet::{self, Ethernet};
use crate::flows::{self, Choice};
use crate::frame::{Frame, Verdict};
use crate::ip::IpFamily;
use crate::ipv4::Ipv4;
use crate::ipv6::Ipv6;
use crate::packet::Packet;
use crate::{forward, maps, reply};

#[inline(always)]
pub fn run(context: &XdpContext) -> Verdict {
    let mut frame = Frame::new(context);
    let (Some(ethernet), Some(directory)) = (Ethernet::parse(&frame), maps::directory()) else {
        return Verdict::PASS;
    };
    let outcome = match ethernet.ether_type {
        Ipv4::ETHER_TYPE => balance::<Ipv4>(&mut frame, ethernet, directory),
        Ipv6::ETHER_TYPE => balance::<Ipv6>(&mut frame, ethernet, directory),
        _ => Ok(Verdict::PASS),
    };
    outcome.unwrap_or_else(|reason| {
        maps::count_drop(reason);
        aya_log_ebpf::debug!(context, "dropped a packet: reason {}", reason as u8);
        Verdict::DROP
    })
}

#[inline(always)]
fn balance<Ip: IpFamily>(
    frame: &mut Frame,
    ethernet: Ethernet,
    directory: &Directory,
) -> Result<Verdict, DropReason> {
    let catalog = maps::catalog(directory);
    let Some(header) = frame.get::<Ip::Header>(ethernet.len) else {
        return Ok(Verdict::PASS);
    };
    let Some(vip) = catalog.cell(Ip::VERSION, &Ip::destination(header)) else {
        return Ok(Verdict::PASS);
    };
    let Some(ingress) = ethernet::ingress(frame, catalog) else {
        return Ok(Verdict::PASS);
    };
    let unserved = || if vip.is_local == 0 { Err(DropReason::NoService) } else { Ok(Verdict::PASS) };

    let Some(packet) = Packet::parse::<Ip>(frame, ethernet, header)? else {
        return unserved();
    };
    let Some(service) = catalog.service(vip, packet.flow.protocol, packet.flow.ports.service()) else {
        return unserved();
    };
    match flows::choose(&packet, service, directory, catalog)? {
        Choice::Send(target) => forward::send::<Ip>(frame, &packet, target, ingress),
        Choice::Reset => reply::reset::<Ip>(frame, &packet),
    }
}

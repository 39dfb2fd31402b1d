//! Takes a packet for one of the `nat_sources` that peers share, which no record has. It is most likely a reply that has
//! overtaken its record, so it goes to the peer that gives out its port. The host would answer it with a reset.

use lb_common::counters::DropReason;
use lb_common::rules::FlowEvent;
use lb_common::stage::Stage;

use crate::bpf::frame::Frame;
use crate::bpf::pointer::field;
use crate::context::{Context, Outcome, Step};
use crate::packet::ethernet::Link;
use crate::packet::ip::IpFamily;
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::parse::Kind;
use crate::tables::cpu::Cpu;
use crate::tables::nat::sources;
use crate::tables::services;

#[inline(always)]
pub fn run(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (packet, ingress) = (&context.packet, context.ingress.get());
    let (port, is_ipv4) = (packet.flow().ports.service(), packet.is_ipv4());
    let may_be_reply = packet.kind() == Kind::FLOW && packet.event() != FlowEvent::OPEN && ingress.is_known();
    if !may_be_reply || sources::is_left_to_host(is_ipv4, port)? {
        return Ok(Step::next(Stage::Flows));
    }
    // Two nodes that disagree about their ports must not send it back and forth.
    if services::is_from_peer(frame) {
        return Err(DropReason::NatUnknownReply);
    }
    let owner = services::port_owner(is_ipv4, port).ok_or(DropReason::NatUnknownReply)?;
    let link = Link::new(field!(owner, macs), field!(owner, vlan).read());
    link.replace(frame, packet.offset(), if is_ipv4 { Ipv4::ETHER_TYPE } else { Ipv6::ETHER_TYPE })?;
    Ok(Step::done(ingress.send_to(frame, field!(owner, ifindex).read())))
}

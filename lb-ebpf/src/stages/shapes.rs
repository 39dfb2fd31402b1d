//! Parses what the fast path does not, and finds its service: packets with IP options or extension headers, fragments,
//! ICMP errors, frames in several buffers and malformed packets. While a trace runs, all packets for VIPs come this way.

use lb_common::counters::DropReason;
use lb_common::stage::Stage;
use lb_common::trace::Record;

use crate::bpf::frame::Frame;
use crate::context::{Context, Outcome, Step};
use crate::packet::ethernet::Ethernet;
use crate::packet::ip::{Fragment, IpFamily, Layout};
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::parse::{Kind, parse};
use crate::tables::cpu::Cpu;
use crate::tables::services::{self, IngressInterface, Roles, Vip};

#[inline(always)]
pub fn run(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    if cpu.is_tracing() && context.trace.is_traced.get() == 0 {
        context.trace.is_traced.set(1);
        return Ok(Step::next(Stage::TraceCapture));
    }
    context.trace.role.set(0);
    match Ethernet::parse(frame) {
        Some(Ethernet { ether_type: Ipv4::ETHER_TYPE, len }) => admit::<Ipv4>(frame, context, len),
        Some(Ethernet { ether_type: Ipv6::ETHER_TYPE, len }) => admit::<Ipv6>(frame, context, len),
        _ => Ok(Step::PASS),
    }
}

#[inline(always)]
fn admit<Ip: IpFamily>(frame: &Frame, context: &Context, offset: usize) -> Outcome {
    let Some(header) = frame.get::<Ip::Header>(offset) else { return Ok(Step::PASS) };
    let vip = Vip::find::<Ip>(&Ip::destination(header));
    if vip.is_none() && !services::takes_any_reply() {
        return Ok(Step::PASS);
    }
    let (roles, ingress) = (vip.map_or(Roles::NAT_CLIENT, Vip::roles), services::ingress_of(frame));
    if roles.is_nat_client() && ingress.is_none() {
        return Ok(Step::PASS);
    }
    context.roles.set(roles);
    context.ingress.set(ingress.unwrap_or(IngressInterface::UNKNOWN));
    context.packet.set_source(&Ip::source(header));
    context.trace.client.set(&Ip::source(header));

    // A switch floods frames meant for backends and other balancers to us too; forwarding them would double them.
    let is_for_us = ingress.is_some();
    if !roles.is_only_a_nat_source() && (is_for_us || roles.is_local()) {
        context.trace.role.set(Record::REQUEST);
    }
    let parsed = match parse::<Ip>(frame, offset) {
        Ok(parsed) => parsed,
        // A peer checks this host as one of its backends.
        Err(DropReason::ProbeReturned) if roles.is_local() && services::is_from_peer(frame) => {
            return Ok(Step::PASS);
        }
        Err(reason) if is_for_us && !roles.is_only_a_nat_source() => return Err(reason),
        Err(_) => return Ok(Step::PASS),
    };
    let id = if parsed.kind == Kind::OTHER { None } else { vip.and_then(|vip| vip.service(&parsed.flow())) };
    context.packet.set_parsed::<Ip>(offset, &parsed);
    context.set_service(id);
    context.trace.client.set(&parsed.client);
    if is_neighbour_discovery::<Ip>(frame, offset, &parsed.layout) {
        context.roles.set(roles.exempt());
    }

    if !is_for_us && !roles.is_only_a_nat_source() {
        // The MAC address may be ours since a moment ago, and the host would answer a held VIP's packet with a reset.
        let is_served = parsed.kind == Kind::FLOW && (id.is_some() || roles.drops_unmatched());
        return if is_served && roles.is_local() { Err(DropReason::NotOurMac) } else { Ok(Step::PASS) };
    }
    let translates = id.is_some_and(|id| services::get(id).translates());
    Ok(Step::next(if parsed.layout.fragment == Fragment::LATER {
        Stage::NatFragment
    } else if parsed.kind != Kind::OTHER && (roles.is_nat_source() || translates) {
        Stage::Nat
    } else {
        Stage::Flows
    }))
}

/// A router checks that a held VIP is still there with a solicitation to that address (RFC 4861 §7.3).
#[inline(always)]
fn is_neighbour_discovery<Ip: IpFamily>(frame: &Frame, offset: usize, layout: &Layout) -> bool {
    Ip::VERSION == 6
        && layout.protocol == Ip::ICMP
        && layout.headers_len == Ip::HEADER_LEN as u32
        && matches!(frame.get::<[u8; 1]>(offset + Ip::HEADER_LEN), Some([135 | 136]))
}

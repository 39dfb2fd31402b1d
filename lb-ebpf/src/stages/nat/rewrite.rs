//! Gives a packet the addresses and ports of its record's other side, and sends it there.

use lb_common::counters::DropReason;
use lb_common::nat::Side;
use lb_common::path::Encap;
use lb_common::trace::Record;

use crate::bpf::frame::Frame;
use crate::bpf::pointer::field;
use crate::context::{Context, Outcome, Step, by_family};
use crate::packet::ethernet::Link;
use crate::packet::icmp;
use crate::packet::ip::{Fragment, IpFamily};
use crate::packet::translate::{self, Endpoints, Headers};
use crate::packet::transport::{TCP, UDP};
use crate::tables::cpu::Cpu;
use crate::tables::nat::fragments;
use crate::tables::nat::records::{NatRecord, NextHop};
use crate::tables::slow_path;

/// For TCP and UDP, whole or in fragments.
#[inline(always)]
pub fn run(frame: &mut Frame, cpu: Cpu) -> Outcome {
    by_family!(Context::of(cpu).packet, send_packet(frame, cpu))
}

/// For an ICMP error.
#[inline(always)]
pub fn run_error(frame: &mut Frame, cpu: Cpu) -> Outcome {
    by_family!(Context::of(cpu).packet, send_error(frame, cpu))
}

#[inline(always)]
fn send_packet<Ip: IpFamily>(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (packet, record) = (&context.packet, context.nat.record()?);
    if context.nat.side() == Side::Client && packet.fragment() != Fragment::LATER {
        record.set_return_path(&way_back(frame, context)?);
    }
    send::<Ip>(frame, cpu, record, |frame, new| {
        let (ip, end) = (packet.offset(), packet.offset() + packet.len() as usize);
        if packet.fragment() == Fragment::LATER {
            Ip::readdress(frame.get_mut(ip)?, &new.source, &new.destination);
            return Ok(());
        }
        translate::packet::<Ip>(
            frame,
            &Headers { ip, transport: packet.transport(), protocol: packet.protocol(), end },
            new,
        )
    })
}

#[inline(always)]
fn send_error<Ip: IpFamily>(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let packet = &context.packet;
    send::<Ip>(frame, cpu, context.nat.record()?, |frame, new| {
        let (ip, end) = (packet.transport() + icmp::HEADER_LEN, packet.offset() + packet.len() as usize);
        let protocol = if packet.event().protocol() == lb_common::flow::Protocol::Tcp { TCP } else { UDP };
        let quote = Headers { ip, transport: ip + packet.quoted_headers_len(), protocol, end };
        translate::error::<Ip>(frame, packet.offset(), &quote, new, slow_path::checksum_room()?)
    })
}

/// Where the client's packet came from.
#[inline(always)]
fn way_back(frame: &Frame, context: &Context) -> Result<NextHop, DropReason> {
    let ingress = context.ingress.get();
    if !ingress.is_known() {
        return Err(DropReason::NotOurMac);
    }
    let link = Link::back(frame, context.packet.offset())?;
    Ok(NextHop { link, ifindex: ingress.ifindex(frame), mtu: ingress.mtu().into() })
}

#[inline(always)]
fn send<Ip: IpFamily>(
    frame: &mut Frame,
    cpu: Cpu,
    record: NatRecord,
    translate: impl FnOnce(&mut Frame, &Endpoints) -> Result<(), DropReason>,
) -> Outcome {
    let context = Context::of(cpu);
    let (packet, side) = (&context.packet, context.nat.side());
    account(cpu, record, side);

    let (mtu, header) = (record.next_hop(side).mtu, frame.get_mut::<Ip::Header>(packet.offset())?);
    let (is_too_big, may_be_split) = (packet.len() > mtu, Ip::may_be_split(header));
    // A packet that is too big is translated only if the daemon is to split it.
    if !is_too_big || may_be_split {
        // Two clients' datagrams may have one id, and now have one source too.
        let id_mask =
            if packet.fragment() == Fragment::WHOLE && !may_be_split { 0 } else { record.number as u16 };
        if !Ip::pass_on(header, id_mask) {
            return Ok(context.refuse(DropReason::TtlExpired));
        }
        translate(frame, &record.endpoints(side))?;
    }
    let hop = record.next_hop(side);
    if !record.is_unchanged() {
        return Err(DropReason::NatUnknownFlow);
    }
    if is_too_big {
        return refuse_as_too_big(context, &hop);
    }
    hop.link.replace(frame, packet.offset(), Ip::ETHER_TYPE)?;
    Ok(Step::done(context.ingress.get().send_to(frame, hop.ifindex)))
}

/// Does what a packet needs beside its translation: for the counters, its later fragments and a trace.
#[inline(always)]
fn account(cpu: Cpu, record: NatRecord, side: Side) {
    let (context, backend) = (Context::of(cpu), record.state.0.backend());
    if side == Side::Client {
        cpu.count_packet(backend, context.packet.len());
    }
    if context.packet.fragment() == Fragment::FIRST {
        fragments::remember(&context.packet.datagram(), record, side);
    }
    if context.trace.is_traced.get() != 0 {
        context.backend.set(backend);
        context.trace.client.set(&record.client());
        context.trace.role.set(if side == Side::Client { Record::REQUEST } else { Record::REPLY });
    }
}

#[inline(always)]
fn refuse_as_too_big(context: &Context, hop: &NextHop) -> Outcome {
    let path = slow_path::path()?;
    hop.link.store(field!(path, macs));
    field!(path, vlan).write(hop.link.vlan);
    field!(path, encap).write(Encap::NAT);
    field!(path, ifindex).write(hop.ifindex);
    field!(path, mtu).write(hop.mtu);
    context.mtu.set(hop.mtu);
    Ok(context.refuse(DropReason::TooBig))
}

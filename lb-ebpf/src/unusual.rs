//! Packets for a VIP that have IP options or extension headers, are fragments, or are neither TCP nor UDP; and
//! those of NAT, and of services with a second chance.
//!
//! The steps are separate calls with the packet kept in a map between them, since nested calls share 512 bytes of
//! stack.

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Ports, Protocol};
use lb_common::rules::Signal;

use crate::choice::Choice;
use crate::frame::{Context, Frame};
use crate::ip::{IpFamily, Layout, Piece};
use crate::packet::{Packet, TCP, TcpBytes, UDP};
use crate::services::Vip;
use crate::verdict::{Outcome, Verdict};
use crate::{chances, flows, forward, fragments, icmp, maps, nat};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Kind {
    OfAFlow,
    AboutAFlow,
    Other,
}

pub struct Unusual {
    pub layout: Layout,
    pub flow: Flow,
    pub signal: Signal,
    /// TCP's.
    pub flags: u32,
    pub quoted_headers_len: u32,
    /// The flow with the datagram's id in place of ports.
    pub datagram: Flow,
    pub kind: Kind,
}

#[inline(always)]
pub fn balance<Ip: IpFamily>(context: Context, offset: usize, vip: &Vip) -> Outcome {
    let refusal = parse::<Ip>(context, offset)?;
    if refusal.reason().is_some() {
        return Ok(if vip.is_only_a_nat_source() { Verdict::PASS } else { refusal });
    }
    let unusual = maps::scratch()?.unusual.view();
    let (flow, service) = (&unusual.flow, vip.service(&unusual.flow));
    if nat::is_on() {
        let verdict = nat::balance::<Ip>(context, offset, vip, service)?;
        if verdict != Verdict::PASS {
            return Ok(verdict);
        }
    }
    if vip.is_only_a_nat_source() {
        return Ok(Verdict::PASS);
    }
    let choice = match (unusual.layout.piece, unusual.kind, service) {
        (Piece::Later, ..) => fragments::recall(&unusual.datagram),
        (_, Kind::OfAFlow, Some(service)) => flows::decide(flow, service, unusual.signal),
        (_, Kind::AboutAFlow, Some(service)) => flows::peek(flow, service),
        _ => Choice::UNSERVED,
    };
    let choice = Choice::from_bits(maps::forget(choice.bits())?);
    if unusual.layout.piece == Piece::First {
        fragments::remember(&unusual.datagram, choice);
    }
    if choice == Choice::UNSERVED {
        return vip.unserved();
    }
    chances::gather(choice);
    Ok(send::<Ip>(context, offset, choice))
}

/// Puts the packet in the scratch space, or gives a verdict with a reason.
#[inline(always)]
pub fn parse<Ip: IpFamily>(context: Context, offset: usize) -> Outcome {
    let refusal = read_ip::<Ip>(context, offset);
    let layout = &maps::scratch()?.unusual.view().layout;
    Ok(match layout.protocol {
        _ if refusal.reason().is_some() || layout.piece == Piece::Later => refusal,
        TCP | UDP => read_transport::<Ip>(context, offset),
        protocol if protocol == Ip::ICMP => read_icmp::<Ip>(context, offset),
        _ => refusal,
    })
}

#[inline(always)]
fn step(context: Context, read: impl FnOnce(&Frame, &mut Unusual) -> Result<(), DropReason>) -> Verdict {
    let read = || maps::scratch()?.unusual.change(|unusual| read(&context.frame(), unusual));
    Verdict::of(read().map(|()| Verdict::PASS))
}

#[inline(never)]
fn read_ip<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    step(context, |frame, unusual| {
        unusual.layout = Ip::layout(frame, offset)?;
        if !frame.holds(offset + unusual.layout.len as usize) {
            return Err(DropReason::Truncated);
        }
        let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
        let (client, ports) = (Ip::source(header), Ports(unusual.layout.datagram));
        unusual.datagram = Flow { client, vip: Ip::destination(header), ports, protocol: Protocol::Udp };
        (unusual.flow, unusual.kind) = (unusual.datagram, Kind::Other);
        Ok(())
    })
}

#[inline(never)]
fn read_transport<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    step(context, |frame, unusual| {
        let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
        let Packet { flow, signal, .. } =
            Packet::parse::<Ip>(frame, offset, header, &unusual.layout.bounded())?;
        (unusual.flow.ports, unusual.flow.protocol) = (flow.ports, flow.protocol);
        (unusual.signal, unusual.kind) = (signal, Kind::OfAFlow);
        let tcp = frame.get::<TcpBytes>(offset + unusual.layout.bounded().headers_len as usize);
        unusual.flags = tcp.map_or(0, |tcp| tcp[13].into());
        Ok(())
    })
}

#[inline(never)]
fn read_icmp<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    step(context, |frame, unusual| {
        unusual.quoted_headers_len =
            icmp::read_quoted_flow::<Ip>(frame, offset, &unusual.layout, &mut unusual.flow)?;
        if unusual.quoted_headers_len != 0 {
            unusual.kind = Kind::AboutAFlow;
        }
        Ok(())
    })
}

#[inline(never)]
fn send<Ip: IpFamily>(context: Context, offset: usize, choice: Choice) -> Verdict {
    let send = || {
        let (unusual, mut frame) = (maps::scratch()?.unusual.view(), context.frame());
        // So that all of a datagram's fragments take one way through a tunnel.
        let is_whole = unusual.layout.piece == Piece::Whole;
        let flow = if is_whole { &unusual.flow } else { &unusual.datagram };
        let signal = if unusual.kind == Kind::OfAFlow { unusual.signal } else { Signal::Segment };
        let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
        let packet = Packet::new::<Ip>(offset, header, &unusual.layout, *flow, signal);
        let is_self_checked = is_whole
            && unusual.layout.protocol == TCP
            && unusual.layout.headers_len as usize == Ip::HEADER_LEN;
        let packet = Packet { is_self_checked, private_len: maps::scratch()?.chances.len(), ..packet };
        forward::carry_out::<Ip>(&mut frame, &packet, choice, maps::catalog(maps::directory()?))
    };
    Verdict::of(send())
}

//! Packets for a VIP that have IP options or extension headers, are fragments, or are neither TCP nor UDP.
//!
//! The steps are separate calls with the packet kept in a map between them, since nested calls share 512 bytes of
//! stack.

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Ports, Protocol};
use lb_common::rules::Signal;

use crate::choice::Choice;
use crate::frame::Context;
use crate::ip::{IpFamily, Layout, MAX_HEADERS_LEN, Piece};
use crate::packet::{Packet, TCP, UDP};
use crate::services::Vip;
use crate::verdict::{Outcome, Verdict};
use crate::{flows, forward, fragments, icmp, maps};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
enum Kind {
    OfAFlow,
    AboutAFlow,
    Other,
}

#[derive(Clone, Copy)]
pub struct Unusual {
    packet: Packet,
    /// The flow with the datagram's id in place of ports.
    datagram: Flow,
    kind: Kind,
    piece: Piece,
}

#[inline(always)]
pub fn balance<Ip: IpFamily>(context: Context, offset: usize, vip: &Vip) -> Outcome {
    let refusal = parse::<Ip>(context, offset);
    if refusal.reason().is_some() {
        return Ok(refusal);
    }
    let unusual = maps::scratch()?.unusual.view();
    let (flow, service) = (&unusual.packet.flow, vip.service(&unusual.packet.flow));
    let choice = match (unusual.piece, unusual.kind, service) {
        (Piece::Later, ..) => fragments::recall(&unusual.datagram),
        (_, Kind::OfAFlow, Some(service)) => flows::decide(flow, service, unusual.packet.signal),
        (_, Kind::AboutAFlow, Some(service)) => flows::peek(flow, service),
        _ => Choice::UNSERVED,
    };
    let choice = Choice::from_bits(maps::forget(choice.bits())?);
    if unusual.piece == Piece::First {
        fragments::remember(&unusual.datagram, choice);
    }
    if choice == Choice::UNSERVED { vip.unserved() } else { Ok(send::<Ip>(context, offset, choice)) }
}

/// A verdict with no reason means that the packet is in the scratch space.
#[inline(never)]
fn parse<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    let parse = || {
        let frame = context.frame();
        let layout = Ip::layout(&frame, offset)?;
        if !frame.holds(offset + layout.len as usize) {
            return Err(DropReason::Truncated);
        }
        let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
        let (client, ports) = (Ip::source(header), Ports(layout.datagram));
        let datagram = Flow { client, vip: Ip::destination(header), ports, protocol: Protocol::Udp };
        let packet = Packet::new::<Ip>(offset, header, &layout, datagram, Signal::Datagram);
        let Layout { protocol, piece, .. } = layout;
        let unusual = &maps::scratch()?.unusual;
        unusual.set(Unusual { packet, datagram, kind: Kind::Other, piece });
        if piece == Piece::Later {
            return Ok(Verdict::PASS);
        }
        if protocol == TCP || protocol == UDP {
            let Packet { flow, signal, .. } = Packet::parse::<Ip>(&frame, offset, header, &layout)?;
            unusual.change(|it| {
                (it.packet.flow.ports, it.packet.flow.protocol, it.packet.signal, it.kind) =
                    (flow.ports, flow.protocol, signal, Kind::OfAFlow)
            });
        } else if protocol == Ip::ICMP
            && unusual.change(|it| icmp::read_quoted_flow::<Ip>(&frame, offset, &mut it.packet))?
        {
            unusual.change(|it| it.kind = Kind::AboutAFlow);
        }
        Ok(Verdict::PASS)
    };
    Verdict::of(parse())
}

#[inline(never)]
fn send<Ip: IpFamily>(context: Context, offset: usize, choice: Choice) -> Verdict {
    let send = || {
        let unusual = maps::scratch()?.unusual.view();
        // So that all of a datagram's fragments take one way through a tunnel.
        let flow = if unusual.piece == Piece::Whole { &unusual.packet.flow } else { &unusual.datagram };
        let headers_len = unusual.packet.headers_len & MAX_HEADERS_LEN;
        let packet = Packet { flow: *flow, offset, headers_len, is_self_checked: false, ..unusual.packet };
        forward::carry_out::<Ip>(&mut context.frame(), &packet, choice, maps::catalog(maps::directory()?))
    };
    Verdict::of(send())
}

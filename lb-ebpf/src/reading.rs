//! Reads a packet of any shape into the scratch space.

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Ports, Protocol};

use crate::frame::{Context, Frame};
use crate::ip::{IpFamily, Piece};
use crate::packet::{Packet, Segment, TCP, UDP};
use crate::unusual::{Kind, Unusual};
use crate::verdict::{Outcome, Verdict};
use crate::{icmp, maps};

/// The verdict has a reason if the packet is malformed.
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
        unusual.segment = Segment::read(frame, offset + unusual.layout.bounded().headers_len as usize);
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

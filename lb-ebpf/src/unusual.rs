//! All packets but the common one: the first of a flow, those of NAT and of a second chance, fragments, ICMP errors,
//! and those with IP options or extension headers.
//!
//! The steps are separate calls with the packet kept in a map between them, since nested calls share 512 bytes of
//! stack. Even its family lies there, so that the verifier checks the steps that both families share only once.

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Protocol};
use lb_common::rules::Signal;
use lb_common::service::ServiceId;

use crate::choice::Choice;
use crate::ethernet::{Entrance, Ethernet};
use crate::frame::{Context, Frame};
use crate::ip::{IpFamily, Layout, Piece};
use crate::ipv4::Ipv4;
use crate::packet::{Packet, Segment, TCP, UDP};
use crate::services::{Roles, Vip};
use crate::shared::read_once;
use crate::verdict::{Outcome, Verdict};
use crate::{chances, flows, forward, fragments, maps, nat, oversize, reading, reply};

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
    pub segment: Segment,
    pub quoted_headers_len: u32,
    /// The flow with the datagram's id in place of ports.
    pub datagram: Flow,
    pub kind: Kind,
    version: u32,
    /// Where the IP header starts.
    offset: u32,
    /// Of its destination.
    pub roles: Roles,
    /// 0 for none.
    service: u32,
    choice: Choice,
}

impl Unusual {
    #[inline(always)]
    pub fn is_ipv4(&self) -> bool {
        read_once(&self.version) == Ipv4::VERSION.into()
    }

    #[inline(always)]
    pub fn offset(&self) -> usize {
        read_once(&self.offset) as usize & 0x1f
    }

    #[inline(always)]
    pub fn service(&self) -> Option<ServiceId> {
        ServiceId::new(read_once(&self.service) as u16)
    }
}

/// Calls a function of the packet's family, with the context, the offset and any further arguments.
macro_rules! by_family {
    ($unusual:expr, $($function:ident)::+, $context:expr $(, $argument:expr)*) => {
        if $unusual.is_ipv4() {
            $($function)::+::<$crate::ipv4::Ipv4>($context, $unusual.offset() $(, $argument)*)
        } else {
            $($function)::+::<$crate::ipv6::Ipv6>($context, $unusual.offset() $(, $argument)*)
        }
    };
}
pub(crate) use by_family;

/// Takes over a plain packet that has been read.
#[inline(always)]
pub fn keep<Ip: IpFamily>(
    frame: &Frame,
    packet: &Packet,
    vip: &Vip,
    id: Option<ServiceId>,
    choice: Choice,
) -> Outcome {
    maps::scratch()?.unusual.change(|it| {
        let protocol = if packet.flow.protocol == Protocol::Tcp { TCP } else { UDP };
        it.layout = Layout {
            len: packet.len,
            headers_len: Ip::HEADER_LEN as u32,
            datagram: 0,
            protocol,
            piece: Piece::Whole,
        };
        (it.flow, it.signal, it.kind) = (packet.flow, packet.signal, Kind::OfAFlow);
        it.segment = Segment::read(frame, packet.offset + Ip::HEADER_LEN);
        (it.version, it.offset) = (Ip::VERSION.into(), packet.offset as u32);
        (it.roles, it.service, it.choice) = (vip.roles(), id.map_or(0, |id| id.index() as u32), choice);
    });
    Ok(Verdict::KEPT)
}

/// Finishes a frame that the common path has left `UNREAD` or `KEPT`, or has dropped.
#[inline(always)]
pub fn finish(context: Context, mut verdict: Verdict) -> Outcome {
    if verdict == Verdict::UNREAD {
        verdict = Verdict::of(read(context)).forgotten()?;
    }
    if verdict == Verdict::KEPT {
        verdict = Verdict::of(balance(context)).forgotten()?;
    }
    let is_reset =
        verdict.is_dropped_for(DropReason::FlowReset) || verdict.is_dropped_for(DropReason::NatUnknownFlow);
    if !is_reset && !verdict.is_dropped_for(DropReason::TooBig) {
        return Ok(verdict);
    }
    let unusual = locate(context)?;
    Ok(if is_reset {
        by_family!(unusual, reply::reset, context, verdict)
    } else {
        by_family!(unusual, oversize::refuse_or_split, context)
    })
}

/// Notes where the frame's IP packet lies.
#[inline(always)]
fn locate(context: Context) -> maps::Found<Unusual> {
    note_place(context);
    Ok(maps::scratch()?.unusual.view())
}

#[inline(never)]
fn note_place(context: Context) {
    if let (Some(Ethernet { ether_type, len }), Ok(scratch)) =
        (Ethernet::parse(&context.frame()), maps::scratch())
    {
        let version = if ether_type == Ipv4::ETHER_TYPE { 4 } else { 6 };
        scratch.unusual.change(|it| (it.version, it.offset) = (version, len as u32));
    }
}

#[inline(always)]
fn read(context: Context) -> Outcome {
    let unusual = locate(context)?;
    let refusal = by_family!(unusual, reading::parse, context)?.forgotten()?;
    Ok(by_family!(unusual, admit, context, refusal))
}

/// Finds the service of a packet that has been read, and gives `Verdict::KEPT` if it is ours to balance.
#[inline(never)]
fn admit<Ip: IpFamily>(context: Context, offset: usize, refusal: Verdict) -> Verdict {
    let admit = || {
        let (frame, scratch) = (context.frame(), maps::scratch()?);
        let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
        let Some(vip) = Vip::find::<Ip>(maps::directory()?, header) else { return Ok(Verdict::PASS) };
        let service = vip.service(&scratch.unusual.view().flow).map_or(0, |id| id.index() as u32);
        scratch
            .unusual
            .change(|it| (it.roles, it.service, it.choice) = (vip.roles(), service, Choice::UNDECIDED));
        let (unusual, is_sound) = (scratch.unusual.view(), refusal.reason().is_none());
        if unusual.roles.is_only_a_nat_source() {
            return Ok(if is_sound { Verdict::KEPT } else { Verdict::PASS });
        }
        // A switch floods frames meant for backends and other balancers to us too; forwarding them would double them.
        if Entrance::of(&frame, vip.catalog).is_some() {
            return Ok(if is_sound { Verdict::KEPT } else { refusal });
        }
        // The MAC address may be ours since a moment ago, and the host would answer a held VIP's packet with a reset.
        let is_served = is_sound && unusual.kind == Kind::OfAFlow && unusual.service().is_some();
        if is_served && unusual.roles.is_local() { Err(DropReason::NotOurMac) } else { Ok(Verdict::PASS) }
    };
    Verdict::of(admit())
}

#[inline(always)]
fn balance(context: Context) -> Outcome {
    let unusual = maps::scratch()?.unusual.view();
    if nat::is_on() && unusual.choice == Choice::UNDECIDED {
        let verdict = Verdict::of(nat::balance(context, unusual)).forgotten()?;
        if verdict != Verdict::PASS || unusual.roles.is_only_a_nat_source() {
            return Ok(verdict);
        }
    }
    let choice = match (unusual.layout.piece, unusual.kind, unusual.service()) {
        _ if read_once(&unusual.choice) != Choice::UNDECIDED => unusual.choice,
        (Piece::Later, ..) => fragments::recall(&unusual.datagram),
        (_, Kind::OfAFlow, Some(service)) => flows::decide(&unusual.flow, service, unusual.signal),
        (_, Kind::AboutAFlow, Some(service)) => flows::peek(&unusual.flow, service),
        _ => Choice::UNSERVED,
    };
    let choice = Choice::from_bits(maps::forget(choice.bits())?);
    if unusual.layout.piece == Piece::First {
        fragments::remember(&unusual.datagram, choice);
    }
    if choice == Choice::UNSERVED {
        // A host that lacks the address would route the packet back out.
        return if unusual.roles.is_local() { Ok(Verdict::PASS) } else { Err(DropReason::NoService) };
    }
    let choice = chances::gather(choice)?;
    Ok(by_family!(unusual, send, context, choice))
}

#[inline(never)]
fn send<Ip: IpFamily>(context: Context, offset: usize, choice: Choice) -> Verdict {
    let send = || {
        let (unusual, mut frame) = (maps::scratch()?.unusual.view(), context.frame());
        // So that all of a datagram's fragments take one way through a tunnel.
        let is_whole = unusual.layout.piece == Piece::Whole;
        let flow = if is_whole { &unusual.flow } else { &unusual.datagram };
        let header = frame.get::<Ip::Header>(offset).ok_or(DropReason::Truncated)?;
        let packet = Packet::new::<Ip>(offset, header, &unusual.layout, *flow, Signal::Segment);
        let is_self_checked = is_whole
            && unusual.layout.protocol == TCP
            && unusual.layout.headers_len as usize == Ip::HEADER_LEN;
        let packet = Packet { is_self_checked, private_len: maps::scratch()?.chances.len(), ..packet };
        let entrance = Entrance::of_any(&frame, maps::catalog(maps::directory()?));
        forward::carry_out::<Ip>(&mut frame, &packet, choice, entrance)
    };
    Verdict::of(send())
}

//! Gives a packet the addresses and ports of its other side, and sends it there.

use lb_common::counters::DropReason;
use lb_common::directory::Door;
use lb_common::flow::{Address, Ports};
use lb_common::nat::{Side, WayBack};
use lb_common::path::Wrap;
use network_types::eth::EthHdr;

use super::{FOUND, maps, step};
use crate::checksum::{self, Sum};
use crate::ethernet::Entrance;
use crate::frame::{Context, Frame};
use crate::ip::{IpFamily, MAX_HEADERS_LEN, Piece};
use crate::packet::TCP;
use crate::shared::{copy_words, read_once};
use crate::unusual::Kind;
use crate::verdict::Verdict;
use crate::{ethernet, icmp, maps as shared};

/// Puts the packet's way on in the scratch space, as a path whose source and destination are its new addresses.
#[inline(never)]
pub fn prepare(context: Context, offset: usize) -> Verdict {
    step(|unusual, work| {
        let (record, id, translation) =
            (maps::record(work.place)?, work.progress.0.backend(), &work.translation);
        crate::trace::note_translation(work.side, &translation.client, id);
        let scratch = shared::scratch()?;
        if work.side == Side::Backend {
            let WayBack { macs, vlan, mtu, ifindex, .. } = record.way_back.get();
            scratch.path.change(|path| {
                (path.macs, path.vlan, path.mtu, path.ifindex, path.wrap) =
                    (macs, vlan, mtu.into(), ifindex, Wrap::NAT);
                (path.source, path.destination) = (translation.vip, translation.client);
            });
            return Ok(FOUND);
        }
        let to_backend = shared::path(id, shared::backend(id)?)?;
        scratch.path.change(|path| {
            copy_words::<_, 16>(to_backend, path);
            copy_words::<_, 4>(&translation.source, &mut path.source);
        });
        if unusual.kind == Kind::OfAFlow {
            let frame = context.frame();
            let read = |door: &Door| (read_once(&door.ifindex), read_once(&door.mtu));
            let door = ethernet::door(&frame, shared::catalog(shared::directory()?), read);
            let (ifindex, mtu) = door.ok_or(DropReason::NotOurMac)?;
            let header = frame.get::<[u8; 16]>(0).ok_or(DropReason::Truncated)?;
            let mut macs = [0; 12];
            macs[..6].copy_from_slice(&header[6..12]);
            macs[6..].copy_from_slice(&header[..6]);
            let vlan =
                if offset == EthHdr::LEN { 0 } else { u16::from_be_bytes([header[14], header[15]]) & 0xfff };
            let ifindex = if ifindex == 0 { frame.ingress_ifindex() } else { ifindex };
            record.way_back.set(WayBack { macs, vlan, mtu: mtu as u16, ifindex });
        }
        shared::count_traffic(id, unusual.layout.len, false);
        Ok(FOUND)
    })
}

/// A packet that is too big is translated only if the daemon is to split it.
#[inline(always)]
pub fn translate<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    admit::<Ip>(context, offset).then(FOUND, || {
        let is_quoting = shared::scratch().is_ok_and(|it| it.unusual.view().kind == Kind::AboutAFlow);
        let rewritten = if is_quoting {
            rewrite_error::<Ip>(context, offset)
        } else {
            rewrite_packet::<Ip>(context, offset)
        };
        rewritten.then(FOUND, || send::<Ip>(context, offset))
    })
}

#[inline(never)]
fn admit<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    step(|unusual, work| {
        let mut frame = context.frame();
        let header = frame.place::<Ip::Header>(offset)?;
        if unusual.layout.len > shared::scratch()?.path.view().mtu && !Ip::may_be_split(header) {
            return Err(DropReason::TooBig);
        }
        // Two clients' datagrams may have one id, and now have one source too.
        let id_mask = if unusual.layout.piece == Piece::Whole && !Ip::may_be_split(header) {
            0
        } else {
            work.place as u16
        };
        if Ip::pass_on(header, id_mask) { Ok(FOUND) } else { Err(DropReason::TtlExpired) }
    })
}

/// Where the headers of a packet, or of a quoted one, lie.
struct Headers {
    ip: usize,
    /// With the protocol. None for a later fragment, and for ICMP.
    transport: Option<(usize, u8)>,
    end: usize,
}

/// Returns how the sum of the addresses changed.
#[inline(always)]
fn rewrite<Ip: IpFamily>(
    frame: &mut Frame,
    at: &Headers,
    from: &Address,
    to: &Address,
    ports: Ports,
) -> Result<Sum, DropReason> {
    let header = frame.place::<Ip::Header>(at.ip)?;
    let change = Sum::of_addresses(&Ip::source(header), &Ip::destination(header))
        .negated()
        .and(Sum::of_addresses(from, to));
    Ip::readdress(header, from, to, change);
    let Some((transport, protocol)) = at.transport else { return Ok(change) };
    let field = frame.place::<[u8; 4]>(transport)?;
    let whole = change.plus(!u32::from_be_bytes(*field)).plus(ports.0.swap_bytes());
    *field = ports.0.to_le_bytes();
    let checksum = transport + if protocol == TCP { 16 } else { 6 };
    // A quote may end before it.
    if checksum + 2 <= at.end {
        let field = frame.place::<[u8; 2]>(checksum)?;
        let sum = whole.plus((!u16::from_be_bytes(*field)).into());
        if protocol == TCP {
            *field = sum.checksum();
        } else if *field != [0; 2] {
            *field = sum.udp_checksum();
        }
    }
    Ok(change)
}

#[inline(always)]
fn new_ports(work: &super::Work) -> Ports {
    let translation = &work.translation;
    if work.side == Side::Client {
        Ports::new(translation.source_port, translation.backend_port)
    } else {
        translation.ports.reversed()
    }
}

#[inline(never)]
fn rewrite_packet<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    step(|unusual, work| {
        let (layout, path) = (unusual.layout.bounded(), shared::scratch()?.path.view());
        let transport =
            (layout.piece != Piece::Later).then_some((offset + layout.headers_len as usize, layout.protocol));
        let at = Headers { ip: offset, transport, end: offset + layout.len as usize };
        rewrite::<Ip>(&mut context.frame(), &at, &path.source, &path.destination, new_ports(work))
            .map(|_| FOUND)
    })
}

/// The quoted packet went the other way. The ICMP checksum is adjusted, not made anew, so a wrong one stays wrong.
#[inline(never)]
fn rewrite_error<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    step(|unusual, work| {
        let (layout, path, mut frame) =
            (unusual.layout.bounded(), shared::scratch()?.path.view(), context.frame());
        let (icmp, len) = (offset + layout.headers_len as usize, layout.len - layout.headers_len);
        let (ip, end) = (icmp + icmp::HEADER_LEN, offset + layout.len as usize);
        let before = checksum::of_frame(&frame, icmp, len)?;
        let protocol =
            if unusual.flow.protocol == lb_common::flow::Protocol::Tcp { TCP } else { crate::packet::UDP };
        let quote = Headers {
            ip,
            transport: Some((ip + (unusual.quoted_headers_len & MAX_HEADERS_LEN) as usize, protocol)),
            end,
        };
        rewrite::<Ip>(&mut frame, &quote, &path.destination, &path.source, new_ports(work).reversed())?;
        let mut change = before.negated().and(checksum::of_frame(&frame, icmp, len)?);
        let outer = rewrite::<Ip>(
            &mut frame,
            &Headers { ip: offset, transport: None, end },
            &path.source,
            &path.destination,
            Ports(0),
        )?;
        if Ip::VERSION == 6 {
            change = change.and(outer);
        }
        let field = frame.place::<[u8; 2]>(icmp + 2)?;
        *field = change.plus((!u16::from_be_bytes(*field)).into()).checksum();
        Ok(FOUND)
    })
}

#[inline(never)]
fn send<Ip: IpFamily>(context: Context, offset: usize) -> Verdict {
    step(|unusual, _| {
        let (path, mut frame) = (shared::scratch()?.path.view(), context.frame());
        if unusual.layout.len > path.mtu {
            return Err(DropReason::TooBig);
        }
        let is_hairpin =
            Entrance::of_any(&frame, shared::catalog(shared::directory()?)).is(&frame, path.ifindex);
        ethernet::replace(&mut frame, offset, path, Ip::ETHER_TYPE)?;
        Ok(if is_hairpin { Verdict::TRANSMIT } else { Verdict::redirect(path.ifindex) })
    })
}

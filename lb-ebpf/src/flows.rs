//! Chooses a packet's backend: by the flow table, else by the lookup table.

use lb_common::backend::BackendId;
use lb_common::bucket::{Client, Home};
use lb_common::clock::Moment;
use lb_common::counters::DropReason;
use lb_common::entry::{Entry, State};
use lb_common::flow::Flow;
use lb_common::rules::{Occasion, Ruling, SYN_LIMIT, Signal, Vacancy};
use lb_common::service::{Service, ServiceId};

use crate::choice::Choice;
use crate::maps::{self, FlowTable};
use crate::packet::Packet;
use crate::picking::{self, owner};
use crate::seats::{self, Seat};
use crate::services::Vip;
use crate::shared::read_once;

type Chosen = Result<Choice, DropReason>;

/// Settles here what needs no new entry, and leaves the rest to `decide`.
#[inline(always)]
pub fn choose(packet: &Packet, id: ServiceId, service: Service, vip: &Vip, now: Moment) -> Chosen {
    let (flow, signal) = (&packet.flow, packet.signal);
    if !service.tracked() {
        return Ok(Choice::send(owner(flow, service, vip.catalog)?.backend(), signal == Signal::Open));
    }
    let occasion = Occasion { id, service, signal, now: now.time() };
    if signal == Signal::Open {
        let cpu = maps::cpu()?;
        if !cpu.change(|cpu| cpu.syns.admits(now, SYN_LIMIT))
            && let Ok(owner) = owner(flow, service, vip.catalog)
            && !owner.moved()
            && !service.is_bounded()
        {
            cpu.change(|cpu| cpu.skipped_syns += 1);
            return Ok(Choice::send(owner.backend(), false));
        }
    } else if let Some((cell, entry)) =
        seats::find_quickly(&Home::new(&vip.directory.secret, flow, FlowTable::Current.size()))?
        && let Ruling::Stay(next) = occasion.rule(entry, maps::backend(entry.backend())?)
    {
        if next != entry {
            cell.replace(entry, next);
        }
        return Ok(Choice::send(entry.backend(), false));
    }
    Ok(Choice::UNDECIDED)
}

#[inline(never)]
pub fn decide(flow: &Flow, id: ServiceId, signal: Signal) -> Choice {
    Choice::of(try_decide(flow, id, signal))
}

#[inline(always)]
fn try_decide(flow: &Flow, id: ServiceId, signal: Signal) -> Chosen {
    let (directory, service) = (maps::directory()?, maps::service(id)?);
    let fresh = Choice::of(
        owner(flow, service, maps::catalog(directory))
            .map(|it| Choice::send(it.backend(), signal == Signal::Open)),
    );
    let fresh = Choice::from_bits(maps::forget(fresh.bits())?);
    if !service.tracked() {
        return Ok(fresh);
    }
    // A TCP flow that is past its SYN began on another node, or untracked, and so with the slot's owner.
    let bounded = match fresh.backend() {
        Ok(owner) if signal == Signal::Open || signal == Signal::Datagram => {
            Choice::send(picking::within_bounds(flow, id, service, owner), true)
        }
        _ => fresh,
    };
    let scratch = maps::scratch()?;
    scratch.choice.set(bounded);
    let (fresh, signal) =
        (Choice::from_bits(maps::forget(fresh.bits())?), read_once(&scratch.unusual.view().signal));
    let occasion = Occasion { id, service, signal, now: maps::now() };
    let home = Home::new(&directory.secret, flow, FlowTable::Current.size());
    let mut seat = seats::find(&home);
    if seat.is_somewhere() {
        let entry = seat.cell()?.get();
        let (backend, stay) = (maps::backend(entry.backend())?, Choice::send(entry.backend(), false));
        match occasion.rule(entry, backend) {
            // Another flow took the entry a moment ago.
            _ if entry.tag() != home.tag => return untracked(fresh.backend()?),
            Ruling::Stay(next) => {
                seat.cell()?.replace(entry, next);
                return Ok(stay);
            }
            Ruling::Reset => {
                seat.cell()?.replace(entry, entry.with(State::Closing, occasion.now));
                return Ok(Choice::RESET);
            }
            Ruling::Repick => {}
        }
        // A tag that matches by chance must not move the flow that owns the entry.
        let is_in_use = backend.service().is_some() && Vacancy::of(entry, occasion.now) < Vacancy::FINISHED;
        if is_in_use && !seat.client()?.get().sent(flow) {
            return if backend.serves(id) { Ok(stay) } else { untracked(fresh.backend()?) };
        }
        // A stray SYN must not make an established flow evictable.
        if signal == Signal::Open
            && entry.state() == State::Established
            && entry.backend() == fresh.backend()?
        {
            return Ok(stay);
        }
        return enter(flow, &occasion, &home, seat, entry, fresh.backend()?);
    }
    let backend = fresh.backend()?;
    seat = seats::most_vacant(&home, occasion.now);
    let entry = seat.cell()?.get();
    if entry.tag() == home.tag {
        return Ok(Choice::send(entry.backend(), false));
    }
    if Vacancy::of(entry, occasion.now) < Vacancy::needed_by(signal) {
        return untracked(backend);
    }
    enter(flow, &occasion, &home, seat, entry, backend)
}

/// The backend of a flow that an ICMP error is about. It changes no entry, as anyone can send such an error.
#[inline(never)]
pub fn peek(flow: &Flow, id: ServiceId) -> Choice {
    let peek = || {
        let (directory, service) = (maps::directory()?, maps::service(id)?);
        let seat = seats::find(&Home::new(&directory.secret, flow, FlowTable::Current.size()));
        if service.tracked() && seat.is_somewhere() {
            let backend = seat.cell()?.get().backend();
            if maps::backend(backend)?.serves(id) {
                return Ok(Choice::send(backend, false));
            }
        }
        Ok(Choice::send(owner(flow, service, maps::catalog(directory))?.backend(), false))
    };
    Choice::of(peek())
}

/// Records a new flow in a seat that holds `old`.
#[inline(always)]
fn enter(flow: &Flow, occasion: &Occasion, home: &Home, seat: Seat, old: Entry, owner: BackendId) -> Chosen {
    let backend = maps::scratch()?.choice.get().backend()?;
    let stands = seat.cell()?.replace(old, occasion.first_entry(home.tag, backend));
    if stands.tag() != home.tag {
        return untracked(owner);
    }
    seat.client()?.set(Client::of(flow));
    picking::count(occasion.id, occasion.service, stands.backend());
    // If another CPU entered the same flow first, its choice stands.
    Ok(Choice::send(stands.backend(), occasion.signal != Signal::Close))
}

#[inline(always)]
fn untracked(backend: BackendId) -> Chosen {
    maps::cpu()?.change(|cpu| cpu.untracked += 1);
    Ok(Choice::send(backend, false))
}

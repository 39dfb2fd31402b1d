//! Mode `fullnat`. Each step is a call of its own, and they share a `Work` in the scratch space.

mod allocate;
mod index;
mod maps;
mod rewrite;
mod trails;

use lb_common::counters::DropReason;
use lb_common::entry::State;
use lb_common::flow::Protocol;
use lb_common::nat::{Progress, Side, Translation, is_plausible_reset};
use lb_common::rules::{Occasion, Ruling, Signal};
use lb_common::service::ServiceId;
use lb_common::tcp::{ACK, RST};

use self::maps::SharedRecord;
pub use self::maps::is_on;
use crate::frame::Context;
use crate::ip::Piece;
use crate::packet::Segment;
use crate::unusual::{Kind, Unusual, by_family};
use crate::verdict::{Outcome, Verdict};
use crate::{maps as shared, picking};

/// The record that a packet belongs to, as it was read.
#[repr(C)]
pub struct Work {
    progress: Progress,
    translation: Translation,
    place: u32,
    side: Side,
    /// Where in the index the client's flow was found.
    index_seat: u32,
}

/// What a step found. Anything else is a verdict with a reason.
const FOUND: Verdict = Verdict::TRANSMIT;
const MISSING: Verdict = Verdict::PASS;

/// Gives `Verdict::PASS` for a packet that is not NAT's.
#[inline(always)]
pub fn balance(context: Context, unusual: &Unusual) -> Outcome {
    let mut outcome = MISSING;
    if unusual.layout.piece == Piece::Later {
        outcome = trails::follow();
    } else if unusual.kind != Kind::Other {
        if unusual.roles.is_nat_source() {
            outcome = find_reply();
        }
        outcome = outcome.forgotten()?;
        if let Some(service) = unusual.service()
            && outcome == MISSING
            && shared::service(service)?.translates()
        {
            outcome = find_request(service)?;
        }
    }
    let outcome = outcome.forgotten()?;
    if outcome != FOUND {
        return Ok(outcome);
    }
    if unusual.layout.piece == Piece::First {
        trails::leave();
    }
    let prepared = rewrite::prepare(context, unusual.offset()).forgotten()?;
    if prepared != FOUND {
        return Ok(prepared);
    }
    Ok(by_family!(unusual, rewrite::translate, context))
}

#[inline(always)]
fn step(work: impl FnOnce(&Unusual, &mut Work) -> Outcome) -> Verdict {
    let run = || {
        let scratch = shared::scratch()?;
        scratch.nat.change(|it| work(scratch.unusual.view(), it))
    };
    Verdict::of(run())
}

/// Copies a record into `work`. False if it is unused, or was taken by another flow meanwhile.
#[inline(always)]
fn read(record: &SharedRecord, place: u32, work: &mut Work) -> bool {
    let uses = record.progress.get().uses();
    let is_whole = record.progress.get().is_in_use();
    record.translation.copy_to(&mut work.translation);
    (work.progress, work.place) = (record.progress.get(), place);
    is_whole && work.progress.is_in_use() && work.progress.uses() == uses
}

/// Notes what a packet says of its flow. It fails only if the record went to another flow just now.
#[inline(never)]
fn advance() -> Verdict {
    step(|unusual, work| {
        let record = maps::record(work.place)?;
        let id = shared::backend(work.progress.0.backend())?.service().ok_or(DropReason::NatUnknownFlow)?;
        let (service, now) = (shared::service(id)?, shared::now());
        let Segment { flags, sequence, acknowledged } = unusual.segment;
        if work.side == Side::Backend && flags as u8 & ACK != 0 {
            record.expected.set(acknowledged);
        }
        let resets =
            work.side == Side::Client && flags as u8 & RST != 0 && unusual.flow.protocol == Protocol::Tcp;
        if resets && work.progress.has_replied() && !is_plausible_reset(sequence, record.expected.get()) {
            return Ok(FOUND);
        }
        // The other direction, on another CPU, may get in between.
        for _ in 0..2 {
            let old = record.progress.get();
            if old.uses() != work.progress.uses() || !old.is_in_use() {
                return Err(DropReason::NatUnknownFlow);
            }
            let new = old.after(work.side, flags as u8, service, now);
            if new == old || record.progress.replace(old, new) == new {
                break;
            }
        }
        Ok(FOUND)
    })
}

#[inline(never)]
fn find_reply() -> Verdict {
    step(|unusual, work| {
        let flow = &unusual.flow;
        let place = maps::size().place(shared::directory()?.secret.hash(flow));
        if !read(maps::record(place)?, place, work) || !work.translation.takes(flow) {
            return Ok(MISSING);
        }
        let (entry, id) = (work.progress.0, work.progress.0.backend());
        let backend = shared::backend(id)?;
        let has_ended = flow.protocol == Protocol::Udp && entry.is_overdue(shared::now());
        if entry.protocol() != flow.protocol
            || has_ended
            || backend.service().is_none()
            || !shared::path(id, backend)?.destination.is(&flow.client)
        {
            return Ok(MISSING);
        }
        work.side = Side::Backend;
        Ok(FOUND)
    })
    .then(FOUND, advance_unless_quoted)
}

/// Anyone can send an ICMP error, so it changes no record.
#[inline(always)]
fn advance_unless_quoted() -> Verdict {
    if shared::scratch().is_ok_and(|scratch| scratch.unusual.view().kind == Kind::OfAFlow) {
        advance()
    } else {
        FOUND
    }
}

#[inline(always)]
fn find_request(id: ServiceId) -> Outcome {
    let ruled = rule(id, index::find().forgotten()? == FOUND).forgotten()?;
    if ruled != MISSING {
        return Ok(ruled.then(FOUND, advance_unless_quoted));
    }
    Ok(allocate::open(id)?.forgotten()?.then(FOUND, index::insert))
}

/// Whether the packet goes by the record that was found. `MISSING` asks for a new one.
#[inline(never)]
fn rule(id: ServiceId, is_found: bool) -> Verdict {
    step(|unusual, work| {
        let (entry, signal) = (work.progress.0, unusual.signal);
        let (service, backend, now) =
            (shared::service(id)?, shared::backend(entry.backend())?, shared::now());
        work.side = Side::Client;
        if unusual.kind == Kind::AboutAFlow {
            return if is_found && backend.serves(id) { Ok(FOUND) } else { Err(DropReason::NatUnknownFlow) };
        }
        let opens = signal == Signal::Open || signal == Signal::Datagram;
        if !is_found {
            return if opens { Ok(MISSING) } else { Err(DropReason::NatUnknownFlow) };
        }
        let owner = || picking::owner(&unusual.flow, service, shared::catalog(shared::directory()?));
        let refusal = match (Occasion { id, service, signal, now }).rule(entry, backend) {
            Ruling::Stay(_) => return Ok(FOUND),
            // A stray SYN must not end a connection if its backend would be picked again anyway.
            Ruling::Repick
                if signal == Signal::Open
                    && entry.state() == State::Established
                    && owner()?.backend() == entry.backend() =>
            {
                return Ok(FOUND);
            }
            Ruling::Repick if opens => Ok(MISSING),
            Ruling::Repick => Err(DropReason::NatUnknownFlow),
            Ruling::Reset => Err(DropReason::FlowReset),
        };
        maps::record(work.place)?.progress.replace(work.progress, work.progress.abandoned(now));
        refusal
    })
}

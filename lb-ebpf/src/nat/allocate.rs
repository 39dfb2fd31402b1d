//! Gives a new flow a backend, a source address and a port.

use lb_common::counters::DropReason;
use lb_common::flow::{Flow, Ports, mix};
use lb_common::nat::{MAX_SOURCES, TRIES};
use lb_common::path::Wrap;

use lb_common::service::ServiceId;

use super::{FOUND, MISSING, maps, step};
use crate::choice::Choice;
use crate::shared::{copy_words, opaque, read_once};
use crate::verdict::{Outcome, Verdict};
use crate::{maps as shared, picking};

#[inline(always)]
pub fn open(id: ServiceId) -> Outcome {
    Ok(pick(id).forgotten()?.then(FOUND, || search(id)))
}

/// Leaves its choice in the scratch space.
#[inline(never)]
fn pick(id: ServiceId) -> Verdict {
    step(|unusual, _| {
        let (service, catalog) = (shared::service(id)?, shared::catalog(shared::directory()?));
        let owner = picking::owner(&unusual.flow, service, catalog)?.backend();
        shared::scratch()?
            .choice
            .set(Choice::send(picking::within_bounds(&unusual.flow, id, service, owner), true));
        Ok(FOUND)
    })
}

#[inline(never)]
fn search(id: ServiceId) -> Verdict {
    let Ok(scratch) = shared::scratch() else { return Verdict::of(Err(DropReason::MapFault)) };

    // The counter lies in a map, so that the verifier has the loop's body to check once, not once for each turn.
    scratch.word.set(0);
    let mut outcome = MISSING;
    repeat(TRIES, || {
        let number = scratch.word.get();
        scratch.word.set(number + 1);
        outcome = try_candidate(number);
        outcome == MISSING
    });

    if outcome == MISSING { Verdict::of(Err(DropReason::NatFull)) } else { outcome.then(FOUND, || fill(id)) }
}

#[inline(always)]
fn repeat(times: u32, mut again: impl FnMut() -> bool) {
    for _ in 0..opaque(times as usize) {
        if !again() {
            break;
        }
    }
}

/// Claims the record of one source and port, if it is free.
#[inline(never)]
fn try_candidate(number: u32) -> Verdict {
    step(|unusual, work| {
        let id = shared::scratch()?.choice.get().backend()?;
        let (path, sources) = (shared::path(id, shared::backend(id)?)?, maps::sources(unusual.is_ipv4())?);
        if path.wrap != Wrap::NAT {
            return Err(DropReason::NoNextHop);
        }
        let (count, ports) =
            (u64::from(read_once(&sources.count)), u64::from(read_once(&sources.port_count)));
        // A range that the tries can cover is tried in full.
        let size = (count.max(1) * ports).max(1);
        let start = u64::from(work.index_seat) ^ u64::from(lb_common::path::entropy(&unusual.flow))
            | shared::now().bits() << 32;
        let candidate = if size <= TRIES.into() {
            mix(start) % size + u64::from(number)
        } else {
            mix(start ^ u64::from(number) << 56)
        } % size;
        let port = read_once(&sources.first_port).wrapping_add((candidate % ports.max(1)) as u16);
        if ports == 0 || read_once(&sources.taken[usize::from(port) / 64]) >> (port % 64) & 1 != 0 {
            return Ok(MISSING);
        }
        let translation = &mut work.translation;
        let source = if count == 0 {
            &path.source
        } else {
            &sources.addresses[opaque((candidate / ports) as usize) % MAX_SOURCES]
        };
        copy_words::<_, 4>(source, &mut translation.source);
        translation.source_port = port;
        translation.backend_port = if path.port == 0 { unusual.flow.ports.service() } else { path.port };
        let ports = Ports::new(translation.backend_port, port);
        let reply = Flow {
            client: path.destination,
            vip: translation.source,
            ports,
            protocol: unusual.flow.protocol,
        };
        work.place = maps::size().place(shared::directory()?.secret.hash(&reply));

        let (cell, now) = (&maps::record(work.place)?.progress, shared::now());
        let old = cell.get();
        if !old.is_free(now) || !cell.claim(old, old.claimed()) {
            return Ok(MISSING);
        }
        work.progress = old.claimed();
        Ok(FOUND)
    })
}

#[inline(never)]
fn fill(id: ServiceId) -> Verdict {
    step(|unusual, work| {
        let (record, flow) = (maps::record(work.place)?, &unusual.flow);
        (work.translation.client, work.translation.vip, work.translation.ports) =
            (flow.client, flow.vip, flow.ports);
        record.translation.set(work.translation);
        let (backend, service) = (shared::scratch()?.choice.get().backend()?, shared::service(id)?);
        work.progress = record
            .progress
            .replace(work.progress, work.progress.opened(backend, flow.protocol, service, shared::now()));
        picking::count(id, service, backend);
        shared::count_flow(backend);
        Ok(FOUND)
    })
}

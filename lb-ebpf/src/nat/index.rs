//! Leads from a client's flow to its record.

use lb_common::bucket::{Home, WAYS};
use lb_common::counters::DropReason;
use lb_common::flow::Flow;
use lb_common::nat::Pointer;

use super::{FOUND, MISSING, maps, read, step};
use crate::maps as shared;
use crate::verdict::Verdict;

const NO_SEAT: u32 = u32::MAX;

#[inline(always)]
fn home(flow: &Flow) -> Result<Home, DropReason> {
    Ok(Home::new(&shared::directory()?.secret, flow, maps::size().buckets()))
}

#[inline(always)]
fn seat(home: &Home, number: u32) -> u32 {
    let bucket = home.anywhere(number / WAYS as u32);
    bucket * WAYS as u32 + home.tag.way(number as usize % WAYS) as u32
}

#[inline(never)]
pub fn find() -> Verdict {
    step(|unusual, work| {
        let home = home(&unusual.flow)?;
        for number in 0..2 * WAYS as u32 {
            work.index_seat = seat(&home, number);
            let pointer = maps::pointer(work.index_seat)?.get();
            if pointer.has(home.tag)
                && read(maps::record(pointer.place())?, pointer.place(), work)
                && work.translation.is_of(&unusual.flow)
                && work.progress.0.protocol() == unusual.flow.protocol
            {
                return Ok(FOUND);
            }
        }
        work.index_seat = NO_SEAT;
        Ok(MISSING)
    })
}

/// Points to the record that was just opened, in place of the flow's last one if it had one.
#[inline(never)]
pub fn insert() -> Verdict {
    step(|unusual, work| {
        let (home, now) = (home(&unusual.flow)?, shared::now());
        let new = Pointer::new(home.tag, work.progress, work.place);
        if work.index_seat != NO_SEAT {
            let cell = maps::pointer(work.index_seat)?;
            let old = cell.get();
            if old.has(home.tag) && cell.replace(old, new) == new {
                return Ok(FOUND);
            }
        }
        for number in 0..2 * WAYS as u32 {
            let cell = maps::pointer(seat(&home, number))?;
            let old = cell.get();
            if !old.is_needed_by(maps::record(old.place())?.progress.get(), now)
                && cell.replace(old, new) == new
            {
                return Ok(FOUND);
            }
        }
        maps::record(work.place)?.progress.replace(work.progress, work.progress.freed());
        Err(DropReason::NatFull)
    })
}

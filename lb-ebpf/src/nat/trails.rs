//! Leads later fragments to the record of the first.

use lb_common::counters::DropReason;
use lb_common::entry::{Entry, State, Tag};
use lb_common::flow::Flow;
use lb_common::nat::{Side, TRAILS, Trail};

use super::{FOUND, MISSING, maps, read, step};
use crate::fragments::PATIENCE;
use crate::maps as shared;
use crate::shared::Shared;
use crate::verdict::Verdict;

#[inline(always)]
fn seat(datagram: &Flow) -> Result<(&'static Shared<Trail>, Tag), DropReason> {
    let hash = shared::directory()?.secret.hash(datagram);
    Ok((maps::trail((hash >> 32) as usize % TRAILS)?, Tag::new(hash as u32, datagram.protocol)))
}

#[inline(never)]
pub fn leave() -> Verdict {
    step(|unusual, work| {
        let (seat, tag) = seat(&unusual.datagram)?;
        let entry =
            Entry::new(tag, work.progress.0.backend(), State::Established, shared::now().after(PATIENCE));
        seat.set(Trail {
            entry,
            place: work.place,
            uses_and_side: work.progress.uses() * 2 + work.side as u32,
        });
        Ok(FOUND)
    })
}

#[inline(never)]
pub fn follow() -> Verdict {
    step(|unusual, work| {
        let (seat, tag) = seat(&unusual.datagram)?;
        let Trail { entry, place, uses_and_side } = seat.get();
        if entry.tag() != tag
            || entry.deadline().since(shared::now()) > PATIENCE
            || !read(maps::record(place)?, place, work)
        {
            return Ok(MISSING);
        }
        let (translation, datagram) = (&work.translation, &unusual.datagram);
        let (side, is_its) = match uses_and_side % 2 {
            0 => (Side::Client, translation.client.is(&datagram.client) && translation.vip.is(&datagram.vip)),
            _ => (Side::Backend, translation.source.is(&datagram.vip)),
        };
        work.side = side;
        Ok(if is_its && work.progress.uses() == uses_and_side / 2 { FOUND } else { MISSING })
    })
}

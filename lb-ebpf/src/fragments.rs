//! Only a datagram's first fragment has its ports. The others follow it through this table.

use lb_common::backend::BackendId;
use lb_common::clock::Seconds;
use lb_common::counters::DropReason;
use lb_common::entry::{Entry, FRAGMENT_ENTRIES, State, Tag};
use lb_common::flow::Flow;

use crate::choice::Choice;
use crate::maps;
use crate::shared::Shared;

/// Fragments are sent back to back, so any longer would only let a reused id mislead.
pub const PATIENCE: Seconds = Seconds(5);

/// `datagram` has the datagram's id in place of ports.
#[inline(always)]
fn seat(datagram: &Flow) -> Result<(&'static Shared<Entry>, Tag), DropReason> {
    let hash = maps::directory()?.secret.hash(datagram);
    Ok((maps::fragment((hash >> 32) as usize % FRAGMENT_ENTRIES)?, Tag::new(hash as u32, datagram.protocol)))
}

#[inline(never)]
pub fn remember(datagram: &Flow, choice: Choice) {
    let (backend, state) = match choice.backend() {
        Ok(backend) => (backend, State::Established),
        Err(DropReason::NoService) => (BackendId::from_low_bits(0), State::Closing),
        Err(_) => return,
    };
    if let Ok((seat, tag)) = seat(datagram) {
        seat.set(Entry::new(tag, backend, state, maps::now().after(PATIENCE)));
    }
}

#[inline(never)]
pub fn recall(datagram: &Flow) -> Choice {
    Choice::of(seat(datagram).and_then(|(seat, tag)| {
        let entry = seat.get();
        if entry.tag() != tag || entry.deadline().since(maps::now()) > PATIENCE {
            return Err(DropReason::EarlyFragment);
        }
        Ok(if entry.state() == State::Established {
            Choice::send(entry.backend(), false)
        } else {
            Choice::UNSERVED
        })
    }))
}

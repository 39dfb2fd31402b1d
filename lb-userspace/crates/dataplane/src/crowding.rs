//! Makes room in a flow table that idle flows have filled.
//!
//! A new flow takes an idle entry only as a last resort, after any half-open one. So in a table full of idle flows, as a
//! flood leaves it, new connections would push each other out during their handshakes.

use lb_common::backend::MAX_BACKENDS;
use lb_common::clock::{Seconds, Time};
use lb_common::entry::Entry;
use lb_common::rules::is_idle;
use lb_common::tracking::Found;

use super::Maps;

/// Idle flows that are looked at to learn how old the oldest are.
const SAMPLES: u64 = 1 << 16;

/// The live and idle flows that a table of so many entries is made for.
fn capacity(entries: u64) -> u64 {
    (entries * 10).div_ceil(17)
}

/// Whether so many live and idle flows leave new ones too little room.
pub(super) fn is_crowded(flows: u64, entries: u64) -> bool {
    flows > entries * 2 / 3
}

/// Orders idle flows by their silence. Those of one second are shuffled, so that room is made all over the table.
fn staleness(found: Found, now: Time) -> (Seconds, u32) {
    (now.since(found.entry.deadline()), found.index.0.wrapping_mul(0x9e37_79b9))
}

impl Maps {
    /// If the table is crowded, forgets the flows that have been idle longest, until it is at its capacity.
    pub(super) fn make_room(&self, live: u64, idle: u64, now: Time) {
        let entries = self.flows.buckets.all_words().len() as u64;
        if idle == 0 || !is_crowded(live + idle, entries) {
            return;
        }
        let idle_flows = || self.flows.entries().filter(|found| is_idle(found.entry, now));
        let sample = idle_flows().step_by(idle.div_ceil(SAMPLES) as usize);
        let mut sample: Vec<_> = sample.map(|found| staleness(found, now)).collect();
        sample.sort_unstable();
        let staying = capacity(entries).saturating_sub(live) * sample.len() as u64 / idle;
        let Some(&limit) = sample.get(staying as usize) else { return };
        let (mut forgotten, mut is_noted) = (0_u64, vec![false; MAX_BACKENDS]);
        for found @ Found { index, entry } in idle_flows() {
            if staleness(found, now) >= limit && self.flows.replace(index, entry, Entry::EMPTY) {
                forgotten += 1;
                if !std::mem::replace(&mut is_noted[entry.backend().index()], true) {
                    self.drains.note_lost_idle_flows(entry.backend());
                }
            }
        }
        tracing::info!(forgotten, "the flow table was crowded, so the flows that were idle longest left it");
    }
}

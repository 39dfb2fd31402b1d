//! Goes through a service's list of candidates. The verifier follows each turn of these loops, so one stage has them alone.

use lb_common::backend::BackendId;
use lb_common::pick::{MAX_SCANNED, Method};
use lb_common::service::ServiceId;
use lb_common::table::Slot;

use crate::bpf::hint::{greater, opaque};
use crate::bpf::pointer::field;
use crate::tables::picks::Policy;

/// The policy's choice among the candidates with room, or `BackendId::NONE`. As a function of its own, it leaves the
/// verifier one case to go on with.
#[inline(never)]
pub(super) fn scan(id: ServiceId, slot: Slot) -> BackendId {
    let policy = Policy::of(id);
    let start = match policy.method() {
        Method::ROUND_ROBIN => next_turn(id),
        // Equal loads take turns, and so do the parts of a pool that is too large for one scan.
        Method::LEAST_FLOWS => return least_loaded(id, policy.take_turns(1) as u32),
        Method::FIRST => 0,
        _ => slot.index() as u32,
    };
    // The verifier knows nothing about a remainder, so it follows the loop once for all methods.
    first_with_room(id, opaque(start as usize) as u32 % policy.len().max(1))
}

/// The index of the candidate whose turn it is. A full one's turns are skipped, so that the others keep their ratio.
#[inline(never)]
fn next_turn(id: ServiceId) -> u32 {
    const MAX_SKIPPED: usize = 64;
    let policy = Policy::of(id);
    for _ in 0..opaque(MAX_SKIPPED) {
        let index = policy.index_of_turn(policy.take_turns(1));
        if policy.load_with_room(field!(policy.candidate(index), backend).read()).is_some() {
            return index;
        }
    }
    policy.take_turns(1) as u32
}

#[inline(never)]
fn first_with_room(id: ServiceId, start: u32) -> BackendId {
    let policy = Policy::of(id);
    for step in 0..opaque(MAX_SCANNED as usize) as u32 {
        let Some((backend, _)) = candidate(policy, start, step) else { break };
        if policy.load_with_room(backend).is_some() {
            // Or the backend after a full one would get its turns too.
            if step != 0 && policy.has_equal_weights() {
                policy.take_turns(step);
            }
            return backend;
        }
    }
    BackendId::NONE
}

/// Keeps the best as one number, a load above a step, so that comparing takes no branch.
#[inline(never)]
fn least_loaded(id: ServiceId, start: u32) -> BackendId {
    const NONE: usize = usize::MAX >> 2;
    const STEPS: usize = MAX_SCANNED as usize;
    let (policy, mut least) = (Policy::of(id), NONE);
    for step in 0..opaque(STEPS) {
        let Some((backend, weight)) = candidate(policy, start, step as u32) else { break };
        let Some(flows) = policy.load_with_room(backend) else { continue };
        // A count fits in 32 bits, which leaves 22 for the fraction.
        let load = ((flows << 22) / u64::from(weight | u32::from(weight == 0))) as usize;
        let rank = load * STEPS + step;
        least = least.wrapping_add(rank).wrapping_sub(greater(least, rank));
    }
    match candidate(policy, start, (least % STEPS) as u32) {
        Some((backend, _)) if least != NONE => backend,
        _ => BackendId::NONE,
    }
}

/// The backend so many steps after `start`, with its weight. None once the list has been gone through.
#[inline(always)]
fn candidate(policy: Policy, start: u32, step: u32) -> Option<(BackendId, u32)> {
    let len = opaque(policy.len() as usize) as u32;
    if step >= len {
        return None;
    }
    let candidate = policy.candidate((start % len + step) % len);
    Some((field!(candidate, backend).read(), field!(candidate, weight).read()))
}

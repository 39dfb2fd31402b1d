//! The hash ring (Karger et al. 1997).
//!
//! A backend has `weight × vnodes` points on a circle of 2^64 positions, whatever the others have. Slot `i` belongs
//! to the first point at or after position `i × 2^64 / 65,537`.

use std::num::NonZeroU16;

use lb_common::flow::split_mix;

use super::claimant::{Claimant, total_weight};
use super::{Error, SLOTS};

/// Bounds the time of a build.
const MAX_POINTS: u64 = 1 << 24;

pub(super) fn point_count(weights: &[u16], vnodes: NonZeroU16) -> u64 {
    total_weight(weights) * u64::from(vnodes.get())
}

pub(super) fn admit(weights: &[u16], vnodes: NonZeroU16) -> Result<(), Error> {
    let points = point_count(weights, vnodes);
    if points > MAX_POINTS { Err(Error::TooManyPoints { points, limit: MAX_POINTS }) } else { Ok(()) }
}

pub(super) fn points(claimant: Claimant, vnodes: NonZeroU16) -> impl Iterator<Item = u64> {
    (0..u64::from(claimant.weight) * u64::from(vnodes.get())).map(move |n| split_mix(claimant.seed, n))
}

pub(super) fn build(claimants: &[Claimant], vnodes: NonZeroU16) -> Vec<u16> {
    const NO_BACKEND: u16 = u16::MAX;
    // Only the first point between one slot and the next matters, so nothing needs sorting.
    let mut first = vec![u64::MAX; SLOTS];
    let mut owners = vec![NO_BACKEND; SLOTS];
    for (member, &claimant) in claimants.iter().enumerate() {
        for point in points(claimant, vnodes) {
            let slot = ((u128::from(point) * SLOTS as u128) >> 64) as usize;
            if point <= first[slot] {
                (first[slot], owners[slot]) = (point, member as u16);
            }
        }
    }
    let mut successor = owners.iter().copied().find(|&owner| owner != NO_BACKEND).unwrap_or(0);
    for owner in owners.iter_mut().rev() {
        if *owner == NO_BACKEND {
            *owner = successor;
        }
        successor = *owner;
    }
    owners
}

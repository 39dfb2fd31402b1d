//! Multi-probe consistent hashing (Appleton and O'Reilly 2015).
//!
//! A backend has one point on a circle for each unit of weight. A slot probes 21 positions, and belongs to the
//! point that follows any of them most closely.

use lb_common::flow::split_mix;

use super::claimant::{Claimant, total_weight};
use super::{Error, SLOTS};

/// The paper's number for a peak of 1.05 times the mean.
const PROBES: u64 = 21;
/// Bounds the time and the memory of a build.
const MAX_WEIGHT: u64 = 1 << 20;
/// A position leaves these low bits free. A point keeps its owner there, so that it sorts as one word.
const OWNER: u64 = u16::MAX as u64;

pub(super) fn admit(weights: &[u16]) -> Result<(), Error> {
    let total = total_weight(weights);
    if total > MAX_WEIGHT { Err(Error::TooMuchWeight { total, limit: MAX_WEIGHT }) } else { Ok(()) }
}

pub(super) fn points(claimant: Claimant) -> impl Iterator<Item = u64> {
    (0..claimant.weight.into()).map(move |n| split_mix(claimant.seed, n) & !OWNER)
}

pub(super) fn probes(seed: u64, slot: usize) -> impl Iterator<Item = u64> {
    (0..PROBES).map(move |n| split_mix(seed, slot as u64 * PROBES + n) & !OWNER)
}

pub(super) fn build(claimants: &[Claimant], seed: u64) -> Vec<u16> {
    let owned = |(member, &claimant)| points(claimant).map(move |point| point | member);
    let mut circle: Vec<u64> = (0..).zip(claimants).flat_map(owned).collect();
    circle.sort_unstable();

    // With many more sectors than points, a search mostly ends where it starts.
    let bits = (circle.len().ilog2() + 6).clamp(12, 20);
    let sector = |position: u64| (position >> (64 - bits)) as usize;
    let mut starts = Vec::with_capacity(1 << bits);
    for (index, &point) in circle.iter().enumerate() {
        starts.resize(sector(point) + 1, index as u32);
    }
    starts.resize(1 << bits, circle.len() as u32);

    // The distance to the next point, with its owner in the low bits.
    let reach = |probe: u64| {
        let next = circle[starts[sector(probe)] as usize..].iter().find(|&&point| point >= probe);
        next.unwrap_or(&circle[0]).wrapping_sub(probe)
    };
    (0..SLOTS).map(|slot| probes(seed, slot).map(reach).fold(u64::MAX, u64::min) as u16).collect()
}

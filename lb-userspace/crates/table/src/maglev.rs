//! Maglev hashing (Eisenbud et al., NSDI 2016, §3.4), with weights.
//!
//! Each backend has its own order of preference over the slots. Backends take turns to claim their next free one,
//! as often as their weights say, until each has its quota.

use lb_common::flow::split_mix;

use super::SLOTS;
use super::builder::Claimant;
use super::quota::quotas;

/// With this few slots left, it is quicker to work out which one a backend reaches first than to walk there.
const ENDGAME: usize = 200;

/// Where a backend stands in its order of preference: `offset + j × skip`, modulo the table's size.
#[derive(Clone, Copy)]
pub(super) struct Walk {
    pub next: u32,
    pub skip: u32,
}

pub(super) fn build(claimants: &[Claimant]) -> Vec<u16> {
    let walk = |claimant: &Claimant| Walk {
        next: (split_mix(claimant.seed, 0) % SLOTS as u64) as u32,
        skip: (split_mix(claimant.seed, 1) % (SLOTS as u64 - 1)) as u32 + 1,
    };
    let weights: Vec<_> = claimants.iter().map(|claimant| claimant.weight).collect();
    populate::<SLOTS>(claimants.iter().map(walk).collect(), &turns(&weights, SLOTS))
}

/// Whose turn each claim is. A backend's turn `k` falls in round `k × heaviest ÷ weight`, which does not change
/// when all weights are scaled, and is the paper's plain rotation when they are equal.
pub(super) fn turns(weights: &[u16], slots: usize) -> Vec<u16> {
    let heaviest = weights.iter().copied().max().unwrap_or(1);
    if weights.iter().all(|&weight| weight == heaviest) {
        return (0..weights.len() as u16).cycle().take(slots).collect();
    }
    let quotas = quotas(weights, slots);
    let round = |member: usize, turn: usize| {
        (turn as u32 * u32::from(heaviest) / u32::from(weights[member])) as usize
    };
    let all = || (0..weights.len()).flat_map(|member| (0..quotas[member]).map(move |turn| (member, turn)));

    // A counting sort by round.
    let mut starts = vec![0_u32; slots + 2];
    all().for_each(|(member, turn)| starts[round(member, turn) + 1] += 1);
    for index in 1..starts.len() {
        starts[index] += starts[index - 1];
    }
    let mut turns = vec![0; slots];
    all().for_each(|(member, turn)| {
        let start = &mut starts[round(member, turn)];
        turns[*start as usize] = member as u16;
        *start += 1;
    });
    turns
}

/// `M` is prime.
pub(super) fn populate<const M: usize>(mut walks: Vec<Walk>, turns: &[u16]) -> Vec<u16> {
    let size = M as u32;
    let step = |slot: u32, skip: u32| (slot + skip).min((slot + skip).wrapping_sub(size));
    let mut owners = vec![0; M];
    // A bitmap fits the first-level cache, where the table itself does not.
    let mut taken = vec![0_u64; M.div_ceil(64)];
    let is_taken = |taken: &[u64], slot: u32| taken[slot as usize / 64] >> (slot % 64) & 1 != 0;

    let (opening, endgame) = turns.split_at(M - ENDGAME.min(M / 2));
    for &member in opening {
        let walk = &mut walks[usize::from(member)];
        let mut slot = walk.next;
        while is_taken(&taken, slot) {
            slot = step(slot, walk.skip);
        }
        taken[slot as usize / 64] |= 1 << (slot % 64);
        owners[slot as usize] = member;
        walk.next = step(slot, walk.skip);
    }

    let mut free: Vec<u32> = (0..size).filter(|&slot| !is_taken(&taken, slot)).collect();
    for &member in endgame {
        let walk = walks[usize::from(member)];
        let inverse = inverse::<M>(walk.skip);
        let steps_to = |slot: u32| u64::from(slot + size - walk.next) * inverse % M as u64;
        if let Some(nearest) = (0..free.len()).min_by_key(|&index| steps_to(free[index])) {
            owners[free.swap_remove(nearest) as usize] = member;
        }
    }
    owners
}

/// By Fermat's little theorem.
fn inverse<const M: usize>(value: u32) -> u64 {
    let (mut result, mut square, mut exponent) = (1, u64::from(value), M - 2);
    while exponent > 0 {
        if exponent & 1 == 1 {
            result = result * square % M as u64;
        }
        square = square * square % M as u64;
        exponent >>= 1;
    }
    result
}

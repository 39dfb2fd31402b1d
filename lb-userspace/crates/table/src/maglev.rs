//! Maglev hashing (Eisenbud et al., NSDI 2016, §3.4), with weights.
//!
//! Each backend has its own order of preference over the slots. Backends take turns to claim their next free one,
//! as often as their weights say, until each has its quota.

use lb_common::flow::split_mix;

use super::SLOTS;
use super::claimant::Claimant;
use super::quota::quotas;

/// With this few slots left, it is quicker to work out which one a backend reaches first than to walk there.
const ENDGAME: usize = 200;

/// How many steps of its walk a backend tests at a time.
const LOOKAHEAD: u32 = u64::BITS;
/// In a larger pool, the others take most of a backend's candidates before its turn comes.
const MAX_LOOKING_AHEAD: usize = 128;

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
        let mut turns =
            (0..weights.len() as u16).collect::<Vec<_>>().repeat(slots.div_ceil(weights.len().max(1)));
        turns.truncate(slots);
        return turns;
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

impl Walk {
    fn step<const M: usize>(&mut self) -> u32 {
        let (slot, sum) = (self.next, self.next + self.skip);
        self.next = sum.min(sum.wrapping_sub(M as u32));
        slot
    }
}

/// One bit for each slot. It fits the first-level cache, where the table itself does not.
struct Taken([u32; SLOTS.div_ceil(32)]);

impl Taken {
    fn has(&self, slot: u32) -> bool {
        self.0[slot as usize / 32] >> (slot % 32) & 1 != 0
    }

    fn add(&mut self, slot: u32) {
        self.0[slot as usize / 32] |= 1 << (slot % 32);
    }
}

/// The steps of a walk from `first` on, with a bit for each whose slot was free when it was tested.
#[derive(Clone, Default)]
struct Candidates {
    first: u32,
    free: u64,
}

impl Candidates {
    fn peek<const M: usize>(&self, skip: u32) -> u32 {
        (self.first + self.free.leading_zeros() * skip) % M as u32
    }

    /// Whether a slot is taken is a branch that the CPU cannot predict, so this tests many slots without one.
    fn next<const M: usize>(&mut self, walk: &mut Walk, taken: &Taken) -> u32 {
        while self.free == 0 {
            let mut ahead = *walk;
            let are_taken =
                (0..LOOKAHEAD).fold(0, |bits, _| bits << 1 | u64::from(taken.has(ahead.step::<M>())));
            (self.first, self.free, *walk) = (walk.next, !are_taken, ahead);
        }
        let slot = self.peek::<M>(walk.skip);
        self.free ^= 1 << self.free.ilog2();
        slot
    }
}

/// Gives each turn the first free slot that `next` offers its backend.
fn claim(turns: &[u16], owners: &mut [u16], taken: &mut Taken, mut next: impl FnMut(usize, &Taken) -> u32) {
    for &member in turns {
        let mut slot = next(member.into(), taken);
        while taken.has(slot) {
            slot = next(member.into(), taken);
        }
        taken.add(slot);
        owners[slot as usize] = member;
    }
}

/// `M` is prime, and at most `SLOTS`.
pub(super) fn populate<const M: usize>(mut walks: Vec<Walk>, turns: &[u16]) -> Vec<u16> {
    let size = M as u32;
    let (mut owners, mut taken) = (vec![0; M], Taken([0; _]));
    let (opening, endgame) = turns.split_at(M - ENDGAME.min(M / 2));
    if walks.len() <= MAX_LOOKING_AHEAD {
        let mut all = vec![Candidates::default(); walks.len()];
        claim(opening, &mut owners, &mut taken, |member, taken| {
            all[member].next::<M>(&mut walks[member], taken)
        });
        // The endgame must find the candidates that are left, so each walk goes back to its first.
        for (walk, left) in walks.iter_mut().zip(all).filter(|(_, it)| it.free != 0) {
            walk.next = left.peek::<M>(walk.skip);
        }
    } else {
        claim(opening, &mut owners, &mut taken, |member, _| walks[member].step::<M>());
    }

    let words = (0..size).step_by(32).filter(|&first| taken.0[first as usize / 32] != u32::MAX);
    let mut free: Vec<u32> =
        words.flat_map(|first| first..size.min(first + 32)).filter(|&slot| !taken.has(slot)).collect();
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

//! Rendezvous hashing (Thaler and Ravishankar 1998), with weights.
//!
//! For each slot every backend draws a waiting time, exponential with its weight as the rate, and the shortest
//! wins. So its chance is its share of the weights, and no backend's draw depends on another's.

use lb_common::flow::split_mix;

use super::SLOTS;
use super::claimant::Claimant;
use super::exponential::exponential;

pub(super) fn build(claimants: &[Claimant]) -> Vec<u16> {
    let race = Race::new(claimants);
    (0..SLOTS).map(|slot| race.winner(slot)).collect()
}

/// Both inputs are hashes already, so one folded multiplication mixes them enough.
pub(super) fn draw(seed: u64, slot_key: u64) -> u32 {
    let product = u128::from(seed ^ slot_key) * 0x9e37_79b9_7f4a_7c15;
    (((product >> 64) as u64 ^ product as u64) >> 32) as u32
}

pub(super) struct Race<'a> {
    claimants: &'a [Claimant],
    heaviest: u64,
}

impl<'a> Race<'a> {
    pub fn new(claimants: &'a [Claimant]) -> Self {
        Self { claimants, heaviest: claimants.iter().map(|it| it.weight.into()).max().unwrap_or(0) }
    }

    /// A tie goes to the earlier.
    pub fn winner(&self, slot: usize) -> u16 {
        // The time to beat is `best_wait ÷ best_weight`, which starts infinite. No draw above `bound` can.
        let (mut best, mut best_wait, mut best_weight, mut bound) = (0, 1, 0, u64::MAX);
        let slot_key = split_mix(0, slot as u64);
        for (member, claimant) in self.claimants.iter().enumerate() {
            let (draw, weight) = (draw(claimant.seed, slot_key), u64::from(claimant.weight));
            let beats = |wait: u64| wait * best_weight < best_wait * weight;
            // A wait is never less than its draw, which spares nearly all the logarithms.
            if u64::from(draw) <= bound && beats(draw.into()) {
                std::hint::cold_path();
                let wait = exponential(draw);
                if beats(wait) {
                    (best, best_wait, best_weight, bound) =
                        (member, wait, weight, wait * self.heaviest / weight);
                }
            }
        }
        best as u16
    }
}

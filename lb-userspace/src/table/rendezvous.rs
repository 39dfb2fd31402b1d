//! Rendezvous hashing (Thaler and Ravishankar 1998), with weights.
//!
//! For each slot every backend draws a waiting time, exponential with its weight as the rate, and the shortest
//! wins. So its chance is its share of the weights, and no backend's draw depends on another's.

use lb_common::flow::split_mix;

use super::SLOTS;
use super::builder::Claimant;
use super::exponential::exponential;

pub(super) fn build(claimants: &[Claimant]) -> Vec<u16> {
    (0..SLOTS).map(|slot| winner(claimants, slot)).collect()
}

/// A tie goes to the earlier.
pub(super) fn winner(claimants: &[Claimant], slot: usize) -> u16 {
    // The time to beat is `best_wait ÷ best_weight`, which starts infinite.
    let (mut best, mut best_wait, mut best_weight) = (0, 1, 0);
    for (member, claimant) in claimants.iter().enumerate() {
        let draw = (split_mix(claimant.seed, slot as u64) >> 32) as u32;
        let weight = u64::from(claimant.weight);
        let beats = |wait: u64| wait * best_weight < best_wait * weight;
        // A wait is never less than its draw, which spares nearly all the logarithms.
        if beats(draw.into()) {
            std::hint::cold_path();
            let wait = exponential(draw);
            if beats(wait) {
                (best, best_wait, best_weight) = (member, wait, weight);
            }
        }
    }
    best as u16
}

//! Tables from the algorithms that know a backend only by its place in the list: `jump` and `anchor`.
//!
//! A slot tries a few places, then the backends in its rendezvous order, and takes the first that is available.
//! That order is the same whoever is unavailable, so losing backends moves only their own slots.

use lb_common::flow::split_mix;

use super::claimant::Claimant;
use super::{Error, SLOTS, rendezvous};

/// Trying until one is available would take thousands of tries a slot when few are. Rendezvous is quick just then.
const TRIES: u64 = 4;

pub(super) fn admit(weights: &[u16]) -> Result<(), Error> {
    let mut positive = weights.iter().copied().filter(|&weight| weight > 0);
    let first = positive.next().unwrap_or(0);
    positive.find(|&other| other != first).map_or(Ok(()), |other| Err(Error::UnequalWeights(first, other)))
}

/// `places` has, for each member of the list, its index in `claimants` if it takes slots.
pub(super) fn build(
    claimants: &[Claimant],
    places: &[Option<u16>],
    seed: u64,
    bucket: impl Fn(u64, usize) -> usize,
) -> Vec<u16> {
    let race = rendezvous::Race::new(claimants);
    let owner = |slot: usize| {
        let key = |attempt| split_mix(seed, attempt * SLOTS as u64 + slot as u64);
        let tried = (0..TRIES).find_map(|attempt| places[bucket(key(attempt), places.len())]);
        tried.unwrap_or_else(|| race.winner(slot))
    };
    (0..SLOTS).map(owner).collect()
}

//! What an algorithm is given.

/// The most backends in one table.
pub const MAX_MEMBERS: usize = 4096;

/// A member that takes slots.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claimant {
    /// The keyed hash of its name, from which each algorithm draws what it needs.
    pub seed: u64,
    pub weight: u16,
}

pub(super) fn total_weight(weights: &[u16]) -> u64 {
    weights.iter().copied().map(u64::from).sum()
}

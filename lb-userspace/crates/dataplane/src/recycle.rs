//! Hands out ids and places, and takes them back only once nothing can still refer to them.

use std::collections::BTreeSet;

/// Orders retirements against grace periods and sweeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub u64);

pub(super) struct Recycler<T> {
    free: BTreeSet<T>,
    retired: Vec<(T, Epoch)>,
}

impl<T: Ord + Copy> Recycler<T> {
    pub fn new(free: impl IntoIterator<Item = T>) -> Self {
        Self { free: free.into_iter().collect(), retired: Vec::new() }
    }

    /// The lowest, which keeps what is in use close together.
    pub fn take(&mut self) -> Option<T> {
        self.free.pop_first()
    }

    /// Takes this very one. False if it is not free.
    pub fn claim(&mut self, item: T) -> bool {
        self.free.remove(&item)
    }

    pub fn retire(&mut self, item: T, now: Epoch) {
        self.retired.push((item, now));
    }

    /// Frees what was retired before `epoch`.
    pub fn release(&mut self, epoch: Epoch) {
        self.free.extend(self.retired.extract_if(.., |(_, retired)| *retired < epoch).map(|(item, _)| item));
    }

    pub fn is_exhausted(&self) -> bool {
        self.free.is_empty()
    }

    /// How many are not in use.
    pub fn available(&self) -> usize {
        self.free.len() + self.retired.len()
    }

    pub fn unused(&self) -> impl Iterator<Item = T> {
        self.free.iter().copied().chain(self.retired.iter().map(|&(item, _)| item))
    }
}

//! A finished table.

use xxhash_rust::xxh3::Xxh3;

/// A lookup table in canonical form: equal assignments give equal values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    backends: Vec<String>,
    slots: Vec<u16>,
}

impl Table {
    /// From indexes into `names`, which may be in any order and need not all own a slot.
    #[doc(hidden)]
    pub fn from_owners(names: Vec<String>, mut owners: Vec<u16>) -> Self {
        let mut owns = vec![false; names.len()];
        // In most tables every name appears early, and the rest need not be read.
        for chunk in owners.chunks(names.len().max(256)) {
            chunk.iter().for_each(|&owner| owns[usize::from(owner)] = true);
            if !owns.contains(&false) {
                break;
            }
        }
        if names.is_sorted() && !owns.contains(&false) {
            return Self { backends: names, slots: owners };
        }
        let mut kept: Vec<_> = names.into_iter().zip(0..).filter(|&(_, old)| owns[old]).collect();
        kept.sort_unstable();
        let mut renumbered = vec![0; owns.len()];
        for (new, &(_, old)) in kept.iter().enumerate() {
            renumbered[old] = new as u16;
        }
        for owner in &mut owners {
            *owner = renumbered[usize::from(*owner)];
        }
        Self { backends: kept.into_iter().map(|(name, _)| name).collect(), slots: owners }
    }

    /// The names of the backends that own slots, in byte order.
    pub fn backends(&self) -> &[String] {
        &self.backends
    }

    /// For each slot, an index into [`backends`](Self::backends). Empty if there are no backends.
    pub fn slots(&self) -> &[u16] {
        &self.slots
    }

    /// The name of the backend that owns a slot.
    pub fn owner(&self, slot: usize) -> Option<&str> {
        self.slots.get(slot).map(|&owner| self.backends[usize::from(owner)].as_str())
    }

    /// How many slots each of [`backends`](Self::backends) owns.
    pub fn slot_counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.backends.len()];
        for &owner in &self.slots {
            counts[usize::from(owner)] += 1;
        }
        counts
    }

    /// How many slots have another owner in `other`.
    pub fn slots_moved(&self, other: &Self) -> usize {
        if self.slots.is_empty() || other.slots.is_empty() {
            return self.slots.len().max(other.slots.len());
        }
        let there: Vec<_> =
            self.backends.iter().map(|name| other.backends.binary_search(name).ok()).collect();
        let pairs = self.slots.iter().zip(&other.slots);
        pairs.filter(|&(&ours, &theirs)| there[usize::from(ours)] != Some(usize::from(theirs))).count()
    }

    /// Sixteen hex digits: XXH3-64 of each name with a zero byte after it, then of the slots in little-endian.
    pub fn digest(&self) -> String {
        let mut hasher = Xxh3::new();
        for name in &self.backends {
            hasher.update(name.as_bytes());
            hasher.update(&[0]);
        }
        let little_endian: Vec<u16> = self.slots.iter().map(|owner| owner.to_le()).collect();
        hasher.update(bytemuck::cast_slice(&little_endian));
        format!("{:016x}", hasher.digest())
    }
}

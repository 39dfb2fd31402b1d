//! Which service of a new config continues which of the old.

use rustc_hash::FxHashMap;

use super::{Config, Service, ServiceName, Vip};

impl Config {
    /// Each of its services, with the index of the one in `before` that it continues.
    pub fn succession(&self, before: &Self) -> impl Iterator<Item = (&Service, Option<usize>)> + use<'_> {
        let old: Vec<_> = before.services.iter().map(|it| (&it.name, &*it.vips)).collect();
        self.services.iter().zip(predecessors(&old, &self.services))
    }
}

/// For each of the `new` services, the index of the old one that it continues: by name and VIP, else by the same
/// VIP, else by an overlapping one, else by name. None is continued twice.
pub fn predecessors(old: &[(&ServiceName, &[Vip])], new: &[Service]) -> Vec<Option<usize>> {
    let mut unmatched: FxHashMap<_, _> = old.iter().enumerate().map(|(index, it)| (it.0, index)).collect();
    let mut found = vec![None; new.len()];
    for pass in 0..4 {
        for (service, found) in new.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
            let namesake = unmatched.get(&service.name).copied();
            let overlaps = |&index: &usize| Vip::any_overlap(old[index].1, &service.vips);
            let shares = |&index: &usize| old[index].1.iter().any(|vip| service.vips.contains(vip));
            *found = match pass {
                0 => namesake.filter(overlaps),
                1 => unmatched.values().copied().filter(shares).min(),
                2 => unmatched.values().copied().filter(overlaps).min(),
                _ => namesake,
            };
            found.map(|index| unmatched.remove(old[index].0));
        }
    }
    found
}

//! Divides slots in proportion to weights.

use std::cmp::Reverse;

/// Each weight's number of slots, by largest remainder, with ties going to the earlier.
///
/// A share under one slot is raised to one, and the others divide what is left. Needs positive weights, and no
/// more of them than slots.
pub(super) fn quotas(weights: &[u16], slots: usize) -> Vec<usize> {
    let weight = |member: usize| u64::from(weights[member]);
    let mut members: Vec<usize> = (0..weights.len()).collect();
    members.sort_by_key(|&member| Reverse(weights[member]));
    let mut slots = slots as u64;
    let mut total: u64 = weights.iter().copied().map(u64::from).sum();
    while let Some(lightest) = members.pop_if(|lightest| weight(*lightest) * slots < total) {
        slots -= 1;
        total -= weight(lightest);
    }

    let mut quotas = vec![1; weights.len()];
    let mut left = slots as usize;
    for &member in &members {
        quotas[member] = (weight(member) * slots / total) as usize;
        left -= quotas[member];
    }
    members.sort_by_key(|&member| (Reverse(weight(member) * slots % total), member));
    for &member in &members[..left] {
        quotas[member] += 1;
    }
    quotas
}

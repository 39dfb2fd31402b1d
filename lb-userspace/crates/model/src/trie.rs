//! Builds the tries that the data path searches; see `lb_common::trie`. Uses `config`.

use std::mem::offset_of;

use bytemuck::Zeroable;
use lb_common::trie::{Link, MAX_STRIDE, MIN_STRIDE, Node, Roots, SLOTS_PER_NODE};

use crate::config::Prefix;

/// A prefix of 128-bit addresses, with its value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    bits: u128,
    length: u32,
    value: u16,
}

/// Several tries in one array.
#[derive(Default)]
pub struct Tries {
    nodes: Vec<Node>,
}

impl Tries {
    /// Adds one for each family. `otherwise` is the value of an address that no prefix has. Of two values for one prefix,
    /// the greater counts.
    pub fn add(&mut self, prefixes: impl IntoIterator<Item = (Prefix, u16)>, otherwise: u16) -> Roots {
        let mut families = [Vec::new(), Vec::new()];
        for (prefix, value) in prefixes {
            let rule = Rule { bits: prefix.bits(), length: 128 - u32::from(prefix.host_bits()), value };
            families[usize::from(!prefix.is_ipv4())].push(rule);
        }
        families.iter_mut().for_each(|rules| rules.sort_unstable());
        [self.build(&families[0], 128 - 32, otherwise), self.build(&families[1], 0, otherwise)]
    }

    pub fn into_nodes(self) -> Vec<Node> {
        self.nodes
    }

    /// The sorted `rules` share their first `depth` bits.
    fn build(&mut self, rules: &[Rule], depth: u32, otherwise: u16) -> Link {
        let (rules, outside) = settle(rules, depth, otherwise);
        let (Some(first), Some(last)) = (rules.first(), rules.last()) else { return Link::value(outside) };
        let (half, end_of_half) = (depth / 64, depth / 64 * 64 + 64);
        let shared = (first.bits ^ last.bits).leading_zeros().min(first.length).min(end_of_half);
        let (rules, inside) = settle(rules, shared, outside);
        let wanted_stride = (rules.len().next_power_of_two().ilog2() + 1).clamp(MIN_STRIDE, MAX_STRIDE);
        let stride = if rules.is_empty() { 0 } else { wanted_stride.min(end_of_half - shared) };

        let (index, slots) = (self.nodes.len(), 1_usize << stride);
        let own_slot = index * SLOTS_PER_NODE + offset_of!(Node, own_slot) / size_of::<Link>();
        let first_slot = if stride == 0 { own_slot } else { (index + 1) * SLOTS_PER_NODE };
        self.nodes.push(Node {
            bits: (first.bits >> (128 - end_of_half)) as u64,
            mask: u64::MAX.checked_shl(end_of_half - shared).unwrap_or(0),
            outside: Link::value(outside),
            own_slot: Link::zeroed(),
            first_slot: first_slot as u32,
            slot_mask: (slots - 1) as u16,
            shift: (end_of_half - shared - stride) as u8,
            half: half as u8,
        });
        self.nodes.resize((first_slot + slots).div_ceil(SLOTS_PER_NODE), Node::zeroed());
        self.slots()[first_slot..][..slots].fill(Link::value(inside));

        // A prefix comes before those in it, so each slot has its value before a longer prefix needs that.
        let (end, mut rest) = (shared + stride, rules);
        let slot_of = |rule: &Rule| first_slot + (rule.bits >> (128 - end)) as usize % slots;
        while let Some(rule) = rest.first() {
            let slot = slot_of(rule);
            if rule.length <= end {
                self.slots()[slot..][..1 << (end - rule.length)].fill(Link::value(rule.value));
                rest = &rest[1..];
            } else {
                let beneath;
                (beneath, rest) = rest.split_at(rest.partition_point(|it| slot_of(it) == slot));
                let otherwise = self.slots()[slot].as_value();
                self.slots()[slot] = self.build(beneath, end, otherwise);
            }
        }
        Link::node(index)
    }

    fn slots(&mut self) -> &mut [Link] {
        bytemuck::cast_slice_mut(&mut self.nodes)
    }
}

/// Takes off the rules that end within `depth` bits. They hold for every address here, so the last is the new default.
fn settle(rules: &[Rule], depth: u32, otherwise: u16) -> (&[Rule], u16) {
    let (ended, rest) = rules.split_at(rules.iter().take_while(|rule| rule.length <= depth).count());
    (rest, ended.last().map_or(otherwise, |rule| rule.value))
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    use fastrand::Rng;
    use lb_common::guard::NODES;
    use lb_common::trie::{MAX_DEPTH, Nodes};

    use super::*;
    use crate::config::MAX_PREFIXES;

    fn address(bits: u128, is_ipv4: bool) -> IpAddr {
        if is_ipv4 { Ipv4Addr::from_bits(bits as u32).into() } else { Ipv6Addr::from_bits(bits).into() }
    }

    #[test]
    fn a_search_finds_the_longest_prefix() {
        for seed in 0..300 {
            let (mut rng, mut bits) = (Rng::with_seed(seed), 0);
            // Each address is near the one before, so that prefixes nest and share bits.
            let mut next = |rng: &mut Rng| {
                bits ^=
                    rng.u128(..) >> rng.u32(..128) & if rng.bool() { 1 << rng.u32(..128) } else { u128::MAX };
                address(bits, seed % 3 == 0 || seed % 3 == 1 && rng.bool())
            };
            let addresses: Vec<_> = (0..2 + seed).map(|_| next(&mut rng)).collect();
            let rule = |&ip: &IpAddr| {
                (Prefix::around(ip, rng.u8(..=if ip.is_ipv4() { 36 } else { 140 })), rng.u16(..9))
            };
            let rules: Vec<_> = addresses.iter().step_by(2).map(rule).collect();
            let mut tries = Tries::default();
            tries.add([(addresses[0].into(), 1)], 0);
            let (roots, nodes) = (tries.add(rules.clone(), 7), tries.into_nodes());
            for ip in addresses.into_iter().chain(rules.iter().map(|(prefix, _)| prefix.network())) {
                let matches = rules.iter().filter(|(prefix, _)| prefix.contains(ip));
                let expected =
                    matches.map(|&(prefix, value)| (prefix.length(), value)).max().map_or(7, |it| it.1);
                let found = nodes[..].search(roots[usize::from(ip.is_ipv6())], &ip.into(), MAX_DEPTH);
                assert_eq!(found, expected, "seed {seed}, {ip}");
            }
        }
    }

    #[test]
    fn the_most_prefixes_fit_if_they_are_scattered() {
        let mut rng = Rng::with_seed(1);
        for (is_ipv4, length, count) in
            [(true, 32, MAX_PREFIXES), (false, 64, MAX_PREFIXES), (false, 128, MAX_PREFIXES / 2)]
        {
            let mut tries = Tries::default();
            tries.add((0..count).map(|_| (Prefix::around(address(rng.u128(..), is_ipv4), length), 1)), 0);
            assert!(tries.nodes.len() <= NODES, "/{length}: {}", tries.nodes.len());
        }
    }
}

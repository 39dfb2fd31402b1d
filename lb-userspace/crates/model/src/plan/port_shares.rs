//! Divides the ports of shared `nat_sources` between the peers, so that no two give the same one to a flow.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::config::PortRange;

/// The sources that a node sends from, and its part of their ports.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    pub sources: BTreeSet<IpAddr>,
    /// In IPv4 and in IPv6.
    pub ports: [Option<PortRange>; 2],
}

impl Claim {
    /// Its ports on those sources of one family that the other has too.
    pub fn on_sources_of(&self, other: &Self, is_ipv4: bool) -> Option<PortRange> {
        let is_shared = self.sources.intersection(&other.sources).any(|it| it.is_ipv4() == is_ipv4);
        if is_shared { self.ports[usize::from(!is_ipv4)] } else { None }
    }

    /// Whether both would give out the same port of the same source, as while their lists of peers differ.
    pub fn overlaps(&self, other: &Self) -> bool {
        [true, false].into_iter().any(|is_ipv4| {
            let both = self.on_sources_of(other, is_ipv4).zip(other.on_sources_of(self, is_ipv4));
            both.is_some_and(|(ours, theirs)| ours.overlaps(theirs))
        })
    }
}

/// What a node knows of those that it shares its sources with.
#[derive(Default)]
pub struct PortShares {
    /// The config's `peers`.
    pub nodes: BTreeSet<IpAddr>,
    /// The address by which the others know this node. None while it has none, or while they do not list it.
    pub own: Option<IpAddr>,
    /// What each peer has last said.
    pub claims: BTreeMap<IpAddr, Claim>,
    /// What this node has last said.
    pub earlier: Claim,
}

impl PortShares {
    /// The parts are equal, and in the order of the nodes' addresses.
    pub fn part_of(&self, all: PortRange) -> Option<PortRange> {
        let own = self.own?;
        let (index, count) =
            (self.nodes.range(..own).count(), self.nodes.len() + usize::from(!self.nodes.contains(&own)));
        let border = |index: usize| usize::from(all.first) + (usize::from(all.width()) + 1) * index / count;
        between(border(index), border(index + 1))
    }

    /// The ports of `all` that this node may give out. While peers still claim the whole of its part, as when it is the first
    /// to get another list of them, `own` goes back to its earlier part.
    pub fn settle(&self, own: &mut Claim, is_ipv4: bool, all: PortRange) -> Option<PortRange> {
        let family = usize::from(!is_ipv4);
        let earlier = self.earlier.ports[family].filter(|it| all.contains(it.first) && all.contains(it.last));
        if own.ports[family].is_some() && earlier.is_some() && self.uncontested(own, is_ipv4).is_none() {
            own.ports[family] = earlier;
        }
        self.uncontested(own, is_ipv4)
    }

    /// The widest piece of its own claim that no peer claims too. Both sides give such ports up, so a node that is the first
    /// to get another list of peers takes none that the others still use.
    fn uncontested(&self, own: &Claim, is_ipv4: bool) -> Option<PortRange> {
        let rivals = self.claims.values().filter_map(|claim| claim.on_sources_of(own, is_ipv4));
        let without = |ours: PortRange, theirs: PortRange| {
            let (first, end) = (usize::from(ours.first), usize::from(ours.last) + 1);
            let below = between(first, end.min(theirs.first.into()));
            let above = between(first.max(usize::from(theirs.last) + 1), end);
            below.into_iter().chain(above).max_by_key(|piece| piece.width())
        };
        { rivals }.try_fold(own.ports[usize::from(!is_ipv4)]?, without)
    }
}

fn between(first: usize, end: usize) -> Option<PortRange> {
    if first < end { Some(PortRange { first: first as u16, last: (end - 1) as u16 }) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: PortRange = PortRange { first: 1024, last: u16::MAX };

    fn node(number: u8) -> IpAddr {
        [10, 0, 0, number].into()
    }

    fn shares(own: u8, listed: &[u8]) -> PortShares {
        PortShares {
            nodes: listed.iter().copied().map(node).collect(),
            own: Some(node(own)),
            ..PortShares::default()
        }
    }

    fn claim(own: u8, listed: &[u8]) -> Claim {
        Claim { sources: [node(200)].into(), ports: [shares(own, listed).part_of(ALL), None] }
    }

    #[test]
    fn the_parts_cover_the_range_whether_or_not_a_node_lists_itself() {
        let parts = [shares(1, &[2, 3]), shares(2, &[3, 2, 1]), shares(3, &[1, 2])];
        let parts = parts.map(|it| it.part_of(ALL).unwrap().to_string());
        assert_eq!(parts, ["1024-22527", "22528-44031", "44032-65535"]);
        assert_eq!(PortShares::default().part_of(ALL), None);
    }

    #[test]
    fn a_node_keeps_its_old_part_until_a_peer_has_left_the_new_one() {
        let (old, new): (&[u8], &[u8]) = (&[4, 6], &[1, 2, 4, 6]);
        for peers_list in [old, new] {
            let claims = [(node(6), claim(6, peers_list))].into();
            let (shares, mut own) =
                (PortShares { claims, earlier: claim(4, old), ..shares(4, new) }, claim(4, new));
            assert_eq!(shares.settle(&mut own, true, ALL), claim(4, peers_list).ports[0]);
            assert_eq!(own, claim(4, peers_list));
        }
    }

    #[test]
    fn no_port_has_two_owners_while_the_nodes_get_a_longer_list_one_by_one() {
        let (old, new): (&[u8], &[u8]) = (&[2, 4, 6], &[1, 2, 3, 4, 6]);
        for reloaded in 0..8 {
            let list = |index: usize| if reloaded >> index & 1 == 1 { new } else { old };
            let claims: Vec<_> = (0..3).map(|index| claim(old[index], list(index))).collect();
            let used = |index: usize| {
                let others = (0..3).filter(|&it| it != index).map(|it| (node(old[it]), claims[it].clone()));
                PortShares { claims: others.collect(), ..shares(old[index], list(index)) }
                    .uncontested(&claims[index], true)
            };
            for (one, other) in [(0, 1), (0, 2), (1, 2)] {
                assert!(!used(one).zip(used(other)).is_some_and(|(a, b)| a.overlaps(b)), "{reloaded:03b}");
            }
            if [0, 7].contains(&reloaded) {
                assert!((0..3).all(|index| used(index) == claims[index].ports[0]));
            }
        }
    }
}

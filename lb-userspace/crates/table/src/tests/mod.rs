mod family;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::claimant::Claimant;
use super::maglev::{self, Walk};
use super::*;

const UNORDERED: [Algorithm; 4] =
    [Algorithm::Maglev, Algorithm::Ring, Algorithm::Rendezvous, Algorithm::MultiProbe];

fn name(index: usize) -> String {
    format!("10.0.{}.{}", index / 250, index % 250 + 1)
}

fn pool(weights: &[u16]) -> Vec<Member> {
    weights.iter().enumerate().map(|(index, &weight)| Member::new(name(index), weight)).collect()
}

fn build(algorithm: Algorithm, members: &[Member]) -> Table {
    Builder::new(algorithm).build(members).unwrap()
}

fn walks(pairs: &[(u32, u32)]) -> Vec<Walk> {
    pairs.iter().map(|&(next, skip)| Walk { next, skip }).collect()
}

#[test]
fn maglev_reproduces_table_1_of_the_paper() {
    let three = maglev::populate::<7>(walks(&[(3, 4), (0, 2), (3, 1)]), &maglev::turns(&[1; 3], 7));
    assert_eq!(three, [1, 0, 1, 0, 2, 2, 0]);
    let two = maglev::populate::<7>(walks(&[(3, 4), (3, 1)]), &maglev::turns(&[1; 2], 7));
    assert_eq!(two.iter().map(|member| member * 2).collect::<Vec<_>>(), [0, 0, 0, 0, 2, 2, 2]);
}

#[test]
fn maglev_with_equal_weights_is_even_to_one_slot() {
    for size in [1, 2, 3, 100, 1000, MAX_MEMBERS] {
        let counts = build(Algorithm::Maglev, &pool(&vec![7; size])).slot_counts();
        assert_eq!(counts.len(), size);
        assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "{size} backends");
    }
}

#[test]
fn tables_match_their_golden_digests() {
    let digests = |algorithm| {
        let keyed = Builder::new(algorithm).key("another key").build(&pool(&[1; 3])).unwrap();
        [build(algorithm, &pool(&[1; 100])), build(algorithm, &pool(&[1, 2, 30, 400, 65_535])), keyed]
            .map(|table| table.digest())
    };
    assert_eq!(digests(Algorithm::Maglev), ["33d4e31ca6c89585", "7e93c3a609a062d5", "13146e134fb6f813"]);
    assert_eq!(digests(Algorithm::Ring), ["c0bcd00c41c172b7", "527b4270ce7fab94", "ae58864a42202ab1"]);
    assert_eq!(digests(Algorithm::Rendezvous), ["4b1d09ce7e002689", "dec09f8688d899c0", "abb9f549df7f5db6"]);
    assert_eq!(digests(Algorithm::MultiProbe), ["ee6acffb9c84eee3", "fa7c1da1fe7d6348", "4872ef07401e0c2d"]);
}

#[test]
fn numbered_tables_match_their_golden_digests() {
    let digests = |algorithm| {
        let keyed = Builder::new(algorithm).key("another key").build(&pool(&[1; 3])).unwrap();
        let sparse: Vec<_> = (0..100).map(|index| u16::from(index % 7 == 3)).collect();
        [build(algorithm, &pool(&[1; 100])), build(algorithm, &pool(&sparse)), keyed]
            .map(|table| table.digest())
    };
    assert_eq!(digests(Algorithm::Jump), ["c4716a15bce6b052", "6c96893fe34d64e7", "8aea8fbb06deb2b7"]);
    assert_eq!(digests(Algorithm::Anchor), ["a0ae8fb095f20a15", "374cc6cbe7b2e43f", "1b8c391d6da3a664"]);
}

#[test]
fn bad_pools_are_errors_and_empty_ones_are_not() {
    let maglev = Builder::new(Algorithm::Maglev);
    assert_eq!(maglev.build(&[Member::new("a", 1), Member::new("a", 2)]), Err(Error::Duplicate("a".into())));
    assert_eq!(maglev.build(&pool(&[1; MAX_MEMBERS + 1])), Err(Error::TooManyMembers(MAX_MEMBERS + 1)));
    assert!(matches!(
        Builder::new(Algorithm::Ring).build(&pool(&[65_535; 2])),
        Err(Error::TooManyPoints { .. })
    ));
    assert_eq!(
        maglev.build(&[Member::new("a", 0), Member::new("b", 1).available(false)]),
        Ok(Table::default())
    );
}

fn any_weight() -> impl Strategy<Value = u16> {
    prop_oneof![1..4_u16, 1..=u16::MAX]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn maglev_gives_each_weight_its_quota(weights in vec(any_weight(), 1..300)) {
        let table = build(Algorithm::Maglev, &pool(&weights));
        let counts = table.slot_counts();
        let mut quotas: Vec<f64> = weights.iter().copied().map(f64::from).collect();
        let mut raised = vec![false; weights.len()];
        loop {
            let slots = (SLOTS - raised.iter().filter(|&&raised| raised).count()) as f64;
            let total: f64 = weights.iter().zip(&raised).filter(|(_, raised)| !**raised).map(|(&w, _)| f64::from(w)).sum();
            for index in 0..weights.len() {
                quotas[index] = if raised[index] { 1.0 } else { f64::from(weights[index]) * slots / total };
            }
            let Some(small) = quotas.iter().position(|&quota| quota < 1.0) else { break };
            raised[small] = true;
        }
        for (index, quota) in quotas.into_iter().enumerate() {
            let count = counts[table.backends().binary_search(&name(index)).expect("every backend has a slot")];
            prop_assert!((f64::from(count) - quota).abs() < 1.0, "{count} slots for a quota of {quota}");
        }
    }

    #[test]
    fn maglev_ignores_the_scale_of_weights(weights in vec(1..60_u16, 1..40), scale in 2..1000_u16) {
        let scaled: Vec<_> = weights.iter().map(|weight| weight * scale).collect();
        prop_assert!(build(Algorithm::Maglev, &pool(&weights)) == build(Algorithm::Maglev, &pool(&scaled)));
    }

    #[test]
    fn maglev_equals_the_papers_plain_loop(pairs in vec((0..SLOTS as u32, 1..SLOTS as u32), 1..50)) {
        let mut expected = vec![None; SLOTS];
        let mut next = vec![0_u64; pairs.len()];
        for member in (0..pairs.len()).cycle().take(SLOTS) {
            let (offset, skip) = pairs[member];
            let slot = |j: u64| (u64::from(offset) + j * u64::from(skip)) as usize % SLOTS;
            while expected[slot(next[member])].is_some() {
                next[member] += 1;
            }
            expected[slot(next[member])] = Some(member as u16);
        }
        let built = maglev::populate::<SLOTS>(walks(&pairs), &maglev::turns(&vec![1; pairs.len()], SLOTS));
        prop_assert!(built.into_iter().map(Some).eq(expected));
    }

    #[test]
    fn ring_gives_each_slot_to_its_successor(members in vec((any::<u64>(), 1..5_u16), 1..30)) {
        let claimants: Vec<_> = members.into_iter().map(|(seed, weight)| Claimant { seed, weight }).collect();
        let mut points: Vec<(u128, u16)> = (0..).zip(&claimants)
            .flat_map(|(member, &claimant)| ring::points(claimant, DEFAULT_VNODES).map(move |point| (point.into(), member)))
            .collect();
        points.sort_unstable();
        for (slot, owner) in ring::build(&claimants, DEFAULT_VNODES).into_iter().enumerate() {
            let successor = points.partition_point(|&(point, _)| point * (SLOTS as u128) < (slot as u128) << 64);
            prop_assert_eq!(owner, points[successor % points.len()].1);
        }
    }

    #[test]
    fn removing_a_backend_from_a_ring_moves_only_its_slots(weights in vec(1..20_u16, 2..60), gone: prop::sample::Index) {
        let mut members = pool(&weights);
        let before = build(Algorithm::Ring, &members);
        let gone = gone.index(members.len());
        members.remove(gone);
        let after = build(Algorithm::Ring, &members);
        let gone = name(gone);
        for slot in 0..SLOTS {
            prop_assert_eq!(before.owner(slot) != after.owner(slot), before.owner(slot) == Some(&gone));
        }
    }

    #[test]
    fn order_and_unavailable_backends_change_nothing(members in vec(1..9_u16, 1..30).prop_map(|w| pool(&w)).prop_shuffle()) {
        let mut other = members.clone();
        other.reverse();
        other.extend([Member::new("drained", 5).available(false), Member::new("weightless", 0)]);
        for algorithm in UNORDERED {
            prop_assert!(build(algorithm, &members) == build(algorithm, &other));
        }
    }
}

//! Rendezvous, jump, multi-probe and anchor, and what they share with the ring.

use lb_common::flow::split_mix;

use super::super::exponential::exponential;
use super::*;

const NUMBERED: [Algorithm; 2] = [Algorithm::Jump, Algorithm::Anchor];
const MINIMAL: [Algorithm; 5] =
    [Algorithm::Ring, Algorithm::Rendezvous, Algorithm::Jump, Algorithm::MultiProbe, Algorithm::Anchor];

fn with_available(size: usize, is_available: impl Fn(usize) -> bool) -> Vec<Member> {
    (0..size).map(|index| Member::new(name(index), 1).available(is_available(index))).collect()
}

/// The slots that went from a backend that is in both tables.
fn moved_between_survivors(larger: &Table, smaller: &Table) -> usize {
    let survives: Vec<_> = larger.backends().iter().map(|it| smaller.backends().contains(it)).collect();
    let lost = larger.slot_counts().into_iter().zip(survives).filter(|(_, survives)| !survives);
    larger.slots_moved(smaller) - lost.map(|(count, _)| count as usize).sum::<usize>()
}

/// Each count is within five standard deviations of what chance would give.
#[track_caller]
fn assert_proportional(table: &Table, weights: &[u16]) {
    let (counts, total) = (table.slot_counts(), weights.iter().copied().map(f64::from).sum::<f64>());
    for (index, &weight) in weights.iter().enumerate() {
        let count = table.backends().binary_search(&name(index)).map_or(0, |found| counts[found]);
        let fair = f64::from(weight) / total * SLOTS as f64;
        assert!((f64::from(count) - fair).abs() <= 5.0 * fair.sqrt(), "{count} slots for a share of {fair}");
    }
}

#[test]
fn jump_matches_published_values() {
    // From Guava's `HashingTest`, which gives them for checking implementations in other languages.
    let of_100 = [0, 55, 62, 8, 45, 59, 86, 97, 82, 59, 73, 37, 17, 56, 86, 21, 90, 37, 38, 83];
    assert_eq!(std::array::from_fn(|key| jump::bucket(key as u64, 100)), of_100);
    for (key, buckets, expected) in [
        (10_863_919_174_838_991, 11, 6),
        (2_016_238_256_797_177_309, 11, 3),
        (1_673_758_223_894_951_030, 11, 5),
        (2, 100_001, 80_343),
        (2201, 100_001, 22_152),
        (2202, 100_001, 15_018),
    ] {
        assert_eq!(jump::bucket(key, buckets), expected);
    }
    // From Damian Gryski's go-jump, which recorded them from the paper's C++: 1 to 19 buckets.
    for (key, expected) in [
        (1, [0, 0, 0, 0, 0, 0, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 6, 17, 17]),
        (0xdead_beef, [0, 1, 2, 3, 3, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 16, 16, 16]),
        (0x0ddc_0ffe_ebad_f00d, [0, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 15, 15, 15, 15]),
    ] {
        assert_eq!(std::array::from_fn(|less| jump::bucket(key, less + 1)), expected);
    }
}

#[test]
fn the_integer_logarithm_is_close_rising_and_above_its_draw() {
    let near_powers = (1..32).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]);
    let edges = near_powers.flat_map(|it: u32| [it, !it]).chain([0, u32::MAX]);
    for draw in (0..u32::MAX).step_by(65_521).chain(edges) {
        let (wait, one) = (exponential(draw), 2_f64.powi(32));
        let exact = -(-f64::from(draw) / one).ln_1p() * one;
        assert!((wait as f64 - exact).abs() <= exact / 4000.0 + 1.0, "{wait} for {exact}");
        assert!(wait >= draw.into() && (draw == 0 || wait > exponential(draw - 1)), "at {draw}");
    }
}

#[test]
fn rendezvous_gives_each_weight_its_share() {
    for weights in [&[1, 2][..], &[1, 10, 100], &[65_535, 100, 30_000], &(1..=50).collect::<Vec<_>>()] {
        assert_proportional(&build(Algorithm::Rendezvous, &pool(weights)), weights);
    }
}

#[test]
fn multi_probe_follows_weights() {
    let counts = build(Algorithm::MultiProbe, &pool(&[100, 200, 700])).slot_counts();
    for (count, share) in counts.into_iter().zip([0.1, 0.2, 0.7]) {
        assert!((f64::from(count) / SLOTS as f64 / share - 1.0).abs() < 0.06, "{count} slots for {share}");
    }
}

#[test]
fn numbered_tables_stay_even_however_few_are_available() {
    for algorithm in NUMBERED {
        for (size, every) in [(20, 1), (20, 2), (100, 9), (MAX_MEMBERS, 500)] {
            let weights: Vec<_> = (0..size).map(|index| u16::from(index % every == 0)).collect();
            assert_proportional(&build(algorithm, &with_available(size, |it| it % every == 0)), &weights);
        }
    }
}

#[test]
fn the_one_available_backend_of_the_largest_pool_gets_every_slot() {
    for &(_, algorithm) in Algorithm::NAMED {
        let table = build(algorithm, &with_available(MAX_MEMBERS, |index| index == 2718));
        assert_eq!((table.backends(), table.slot_counts()), (&[name(2718)][..], vec![SLOTS as u32]));
    }
}

#[test]
fn removing_from_the_middle_of_a_numbered_list_moves_many_slots_and_is_warned_of() {
    for &(word, algorithm) in Algorithm::NAMED {
        let mut members = pool(&[1; 10]);
        let before = build(algorithm, &members);
        members.remove(2);
        let is_many = moved_between_survivors(&before, &build(algorithm, &members)) > SLOTS / 2;
        let caveat = Builder::new(algorithm).caveat(&[1; 10]);
        assert_eq!(is_many, NUMBERED.contains(&algorithm), "{word}");
        assert_eq!(is_many, caveat.is_some_and(|it| it.contains(word) && it.contains("stable order")));
    }
}

#[test]
fn weights_that_cannot_be_honoured_are_refused() {
    for builder in NUMBERED.map(Builder::new) {
        assert_eq!(builder.build(&pool(&[0, 3, 3, 0, 4])), Err(Error::UnequalWeights(3, 4)));
        assert_eq!(builder.build(&pool(&[0, 3, 3])), builder.build(&pool(&[0, 1, 1])));
    }
    let multi_probe = Builder::new(Algorithm::MultiProbe);
    assert_eq!(multi_probe.admit(&[65_535; 16]), Ok(()));
    assert!(matches!(multi_probe.admit(&[65_535; 17]), Err(Error::TooMuchWeight { .. })));
}

#[test]
fn a_weight_too_light_to_be_sure_of_a_slot_is_warned_of() {
    let skewed: Vec<_> = (0..20).map(|index| if index == 0 { 65_535 } else { 1 }).collect();
    for algorithm in UNORDERED {
        let builder = Builder::new(algorithm);
        let leaves_some_out = build(algorithm, &pool(&skewed)).backends().len() < skewed.len();
        assert_eq!(leaves_some_out, algorithm != Algorithm::Maglev, "{algorithm:?}");
        assert_eq!(leaves_some_out, builder.caveat(&skewed).is_some_and(|it| it.contains("may get no slot")));
        for harmless in [&[][..], &[0], &[0, 1, 1000], &[1; MAX_MEMBERS]] {
            assert_eq!(builder.caveat(harmless), None);
        }
    }
}

#[test]
fn only_maglev_is_quick_for_a_large_heavy_pool() {
    for &(word, algorithm) in Algorithm::NAMED {
        assert_eq!(Builder::new(algorithm).is_quick(&[20; 1000]), algorithm == Algorithm::Maglev, "{word}");
    }
}

fn claimants(weight: impl Strategy<Value = u16>) -> impl Strategy<Value = Vec<Claimant>> {
    vec((any::<u64>(), weight).prop_map(|(seed, weight)| Claimant { seed, weight }), 1..30)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn rendezvous_gives_each_slot_to_the_shortest_wait(claimants in claimants(any_weight())) {
        for slot in (0..SLOTS).step_by(7) {
            let wait = |it: &Claimant| {
                -(-f64::from(rendezvous::draw(it.seed, split_mix(0, slot as u64))) / 2_f64.powi(32)).ln_1p() / f64::from(it.weight)
            };
            let shortest = claimants.iter().map(wait).fold(f64::INFINITY, f64::min);
            prop_assert!(wait(&claimants[usize::from(rendezvous::Race::new(&claimants).winner(slot))]) <= shortest * 1.001);
        }
    }

    #[test]
    fn multi_probe_gives_each_slot_to_the_closest_point(claimants in claimants(1..9_u16), seed: u64) {
        for (slot, owner) in multi_probe::build(&claimants, seed).into_iter().enumerate().step_by(61) {
            let distance = |member: &usize| {
                let from = |probe| multi_probe::points(claimants[*member]).map(move |point| point.wrapping_sub(probe));
                multi_probe::probes(seed, slot).flat_map(from).min()
            };
            prop_assert_eq!(Some(owner.into()), (0..claimants.len()).min_by_key(distance));
        }
    }

    /// Backends go in waves, in no order, until few are left.
    #[test]
    fn losing_backends_moves_no_slot_between_the_others(members in vec((0..5, 1..200_u16), 2..40)) {
        for algorithm in MINIMAL {
            let after = |wave| {
                let member = |(index, &(last_wave, weight))| {
                    let weight = if NUMBERED.contains(&algorithm) { 1 } else { weight };
                    Member::new(name(index), weight).available(index == 1 || last_wave >= wave)
                };
                build(algorithm, &members.iter().enumerate().map(member).collect::<Vec<_>>())
            };
            for pair in [0, 1, 2, 4].map(after).windows(2) {
                prop_assert_eq!(moved_between_survivors(&pair[0], &pair[1]), 0, "{:?}", algorithm);
            }
        }
    }

    #[test]
    fn a_backend_added_at_the_end_only_takes_slots(available in vec(any::<bool>(), 1..40)) {
        let members = with_available(available.len() + 1, |it| it == 0 || available.get(it) != Some(&false));
        for algorithm in MINIMAL {
            let (before, after) = (build(algorithm, &members[..available.len()]), build(algorithm, &members));
            prop_assert_eq!(moved_between_survivors(&after, &before), 0, "{:?}", algorithm);
        }
    }
}

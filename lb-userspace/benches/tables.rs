//! How long a lookup table takes to build: `cargo bench -p lb-userspace --bench tables`.

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, SamplingMode, criterion_group, criterion_main};
use lb_userspace::table::Algorithm::{Anchor, Jump, Maglev, MultiProbe, Rendezvous, Ring};
use lb_userspace::table::{Algorithm, Builder, MAX_MEMBERS, Member, SLOTS};

const ALL: [Algorithm; 6] = [Maglev, Ring, Rendezvous, Jump, MultiProbe, Anchor];
const WEIGHTED: [Algorithm; 4] = [Maglev, Ring, Rendezvous, MultiProbe];

fn name(index: usize) -> String {
    format!("10.0.{}.{}", index / 250 + 1, index % 250 + 1)
}

fn pool(size: usize, weight: impl Fn(usize) -> usize) -> Vec<Member> {
    (0..size).map(|index| Member::new(name(index), weight(index) as u16)).collect()
}

/// Each build has another key, or the processor would learn the branches of one table.
fn measure(criterion: &mut Criterion, case: &str, algorithms: &[Algorithm], members: &[Member]) {
    let mut group = criterion.benchmark_group(case);
    group.sampling_mode(SamplingMode::Flat);
    for &algorithm in algorithms {
        let mut builders = (0_u64..).map(|key| Builder::new(algorithm).key(&key.to_string()));
        group.bench_function(format!("{algorithm:?}"), |bencher| {
            bencher.iter(|| builders.next().unwrap().build(black_box(members)).unwrap());
        });
    }
}

fn equal_weights(criterion: &mut Criterion) {
    for size in [10, 100, 1000, MAX_MEMBERS] {
        measure(criterion, &format!("equal-{size}"), &ALL, &pool(size, |_| 1));
    }
}

fn unequal_weights(criterion: &mut Criterion) {
    measure(criterion, "weights-1-to-100", &WEIGHTED, &pool(1000, |index| index % 100 + 1));
    measure(criterion, "one-of-65535", &WEIGHTED, &pool(1000, |index| if index == 999 { 65_535 } else { 1 }));
    // The other two refuse this pool. After it come the heaviest that they admit.
    let halves = pool(1000, |index| [1, 65_535][index % 2]);
    measure(criterion, "half-of-65535", &[Maglev, Rendezvous], &halves);
    measure(criterion, "heaviest", &[Ring], &pool(1000, |_| 104));
    measure(criterion, "heaviest", &[MultiProbe], &pool(1000, |_| 1048));
}

fn few_available(criterion: &mut Criterion) {
    for left in [1, 1024] {
        let members = (0..MAX_MEMBERS).map(|index| Member::new(name(index), 1).available(index < left));
        measure(criterion, &format!("{left}-of-4096"), &[Jump, Anchor], &members.collect::<Vec<_>>());
    }
}

fn maglev_crate(criterion: &mut Criterion) {
    let names: Vec<_> = (0..1000).map(name).collect();
    criterion.benchmark_group("equal-1000").sampling_mode(SamplingMode::Flat).bench_function(
        "maglev-crate",
        |bencher| {
            bencher.iter(|| maglev::Maglev::with_capacity(black_box(&names), SLOTS));
        },
    );
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400));
    targets = equal_weights, unequal_weights, few_available, maglev_crate
}
criterion_main!(benches);

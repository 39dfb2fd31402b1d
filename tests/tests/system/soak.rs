//! Short here, and at full length under `cargo xtask soak`.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use fastrand::Rng;
use lb_tests::{Bench, Datagrams, Family, Process, Signal, Stream, VIP, pool, rounds};

use crate::pool_changes::random_change;

/// Whether the status shows what a command asked for.
fn is_in_force(bench: &Bench, command: &str) -> bool {
    let words: Vec<_> = command.split(' ').collect();
    let status = bench.json("status");
    let backend =
        status["services"][0]["backends"].as_array().unwrap().iter().find(|it| it["address"] == words[2]);
    backend.is_some_and(|backend| match words[1] {
        "drain" => backend["state"] == "draining",
        "weight" => backend["weight"].as_u64() == words[3].parse().ok(),
        _ => backend["state"] == "active",
    })
}

#[test]
fn crashes_and_reloads_lose_no_packet_connection_or_acknowledged_change() {
    let mut bench = Bench::serving(Family::V4, 8, 4, "");
    let (mut crowd, mut rng) = (bench.crowd(1000), Rng::with_seed(1));
    let stream = Stream::start(Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 20));
    let (rounds, mut acknowledged) = (rounds(12, 100), 0);
    for round in 0..rounds {
        let change = random_change(&bench, &mut rng);
        let spawn = |arguments: &str| {
            bench.balancer.command(arguments).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
        };
        bench.configure(&format!("{}algorithm = 'rendezvous'", pool(Family::V4, 0..4)));
        let (reload, mut command) = ((round % 4 < 2).then(|| spawn("reload")), spawn(&change));
        // Not a wait for anything: it moves the crash to another point of the change.
        std::thread::sleep(Duration::from_micros(rng.u64(..25_000)));
        bench.stop(Signal::SIGKILL);
        reload.map(|mut it| it.wait().unwrap());
        let was_acknowledged = command.wait().unwrap().success();
        assert_eq!(crowd.count_broken(), 0);
        if round % 3 == 0 {
            let early = Process::start(
                &mut bench.balancer.command("run --config lb.toml"),
                &bench.balancer.file("log"),
            )
            .unwrap();
            std::thread::sleep(Duration::from_millis(rng.u64(..600)));
            drop(early);
        }
        bench.start();
        let algorithm = ["maglev", "ring"][round % 2];
        bench.configure(&format!("{}algorithm = '{algorithm}'", pool(Family::V4, 0..4)));
        bench.lb("reload");
        assert!(!was_acknowledged || is_in_force(&bench, &change), "`lb {change}` was lost");
        assert_eq!(crowd.count_broken(), 0);
        acknowledged += usize::from(was_acknowledged);
    }
    let datagrams = stream.finish();
    println!("{rounds} rounds, {acknowledged} changes acknowledged before the crash, {datagrams} datagrams");
    assert!(datagrams > 1000);
}

#[test]
fn reloads_leave_memory_and_descriptors_flat() {
    let bench = Bench::serving(Family::V4, 4, 4, "");
    let daemon = bench.daemon.as_ref().unwrap().child.id();
    let reload = |count: usize| {
        for round in 0..count {
            let check = format!("check = {{ kind = 'http', path = '/{round}', interval = '1h' }}");
            bench.configure(&format!(
                "{}{check}\n[[service]]\nname = 'n{round}'\nvip = '203.0.113.10:{}'",
                pool(Family::V4, 0..3 + round % 2),
                round + 81
            ));
            bench.lb("reload");
        }
        let descriptors = || fs::read_dir(format!("/proc/{daemon}/fd")).unwrap().count();
        let status = fs::read_to_string(format!("/proc/{daemon}/status")).unwrap();
        let heap: u64 = status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok())
            .unwrap();
        (descriptors, heap)
    };
    let (descriptors, heap) = reload(50);
    let (before, count) = (descriptors(), rounds(200, 1000));
    let (_, heap_after) = reload(count);
    // A check in flight holds a descriptor for a moment.
    lb_tests::eventually("no more descriptors than before", || descriptors() <= before);
    println!(
        "{count} reloads: {before} -> {} descriptors, {heap} -> {heap_after} KiB of heap",
        descriptors()
    );
    assert!(heap_after < heap + 2048);
}

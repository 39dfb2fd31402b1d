//! Short here, and at full length under `cargo xtask soak`.

use std::collections::BTreeMap;
use std::fs;
use std::process::Stdio;
use std::time::Duration;

use fastrand::Rng;
use lb_tests::{Bench, Datagrams, Family, Process, Signal, Stream, VIP, pool, rounds};
use serde_json::Value;

use crate::pool_changes::random_change;

/// Each backend's weight and state, by its address.
type Pool = BTreeMap<String, (u64, String)>;

fn present_pool(bench: &Bench) -> Pool {
    let status = bench.json("status");
    let entry = |backend: &Value| {
        let [address, state] = ["address", "state"].map(|key| backend[key].as_str().unwrap().to_owned());
        (address, (backend["weight"].as_u64().unwrap(), state))
    };
    status["services"][0]["backends"].as_array().unwrap().iter().map(entry).collect()
}

/// A command that makes a difference to `before`, and the pool that it must leave.
fn next_change(bench: &Bench, rng: &mut Rng, before: &Pool) -> (String, Pool) {
    loop {
        let (command, mut after) = (random_change(bench, rng), before.clone());
        let words: Vec<_> = command.split(' ').collect();
        let (weight, state) = after.entry(words[2].into()).or_insert((1, "active".into()));
        match words[1] {
            "drain" => *state = "draining".into(),
            "weight" => *weight = words[3].parse().unwrap(),
            _ => *state = "active".into(),
        }
        if after != *before {
            return (command, after);
        }
    }
}

#[test]
fn crashes_and_reloads_lose_no_packet_connection_or_acknowledged_change() {
    let mut bench = Bench::serving(Family::V4, 8, 4, "");
    let (mut crowd, mut rng) = (bench.crowd(1000), Rng::with_seed(1));
    let stream = Stream::start(Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 20));
    let (rounds, mut acknowledged, mut before) = (rounds(12, 100), 0, present_pool(&bench));
    for round in 0..rounds {
        let (change, after) = next_change(&bench, &mut rng, &before);
        let spawn = |arguments: &str| {
            bench.balancer.command(arguments).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
        };
        bench.configure(&format!("{}algorithm = 'rendezvous'", pool(Family::V4, 0..4)));
        let (reload, mut command) = ((round % 4 < 2).then(|| spawn("reload")), spawn(&change));
        if round % 2 == 0 {
            // The crash follows the answer at once. A timed crash seldom comes so late on a busy machine.
            assert!(command.wait().unwrap().success(), "`lb {change}` failed");
        } else {
            // Not a wait for anything: it moves the crash to another point of the change.
            std::thread::sleep(Duration::from_micros(rng.u64(..25_000)));
        }
        bench.stop(Signal::SIGKILL);
        reload.map(|mut it| it.wait().unwrap());
        let was_acknowledged = command.wait().unwrap().success();
        assert_eq!(crowd.count_broken(), 0);
        stream.await_answers();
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
        // The whole pool is compared, so the loss of an earlier round's change shows too.
        let found = present_pool(&bench);
        if was_acknowledged || found != before {
            assert_eq!(found, after, "a change was lost in the crash after `lb {change}`");
        }
        let algorithm = ["maglev", "ring"][round % 2];
        bench.configure(&format!("{}algorithm = '{algorithm}'", pool(Family::V4, 0..4)));
        bench.lb("reload");
        assert_eq!(present_pool(&bench), found, "a change was lost in the reload after `lb {change}`");
        assert_eq!(crowd.count_broken(), 0);
        stream.await_answers();
        acknowledged += usize::from(was_acknowledged);
        before = found;
    }
    let datagrams = stream.finish();
    println!("{rounds} rounds, {acknowledged} changes acknowledged before the crash, {datagrams} datagrams");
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

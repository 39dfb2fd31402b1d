//! Deploys that end: `lb flows kill`, and the deadline of a drain.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use lb_tests::{Bench, Connection, Crowd, Datagrams, Family, Signal, VIP, eventually, pool};
use serde_json::Value;

/// A client in NAT learns of its end without sending.
#[track_caller]
fn assert_reset(connection: &mut Connection, mode: &str) {
    connection.stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let outcome = if mode == "fullnat" { connection.stream.read(&mut [0]) } else { connection.exchange() };
    assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}

fn flows(bench: &Bench, flags: &str) -> Vec<Value> {
    bench
        .lb(&format!("flows --json {flags}"))
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn kill_ends_the_flows_that_it_picks_and_no_other(family: Family, mode: &str) {
    let mut bench = Bench::serving(family, 2, 2, &format!("mode = '{mode}'"));
    let mut crowd = bench.crowd(40);
    let mut one = crowd.0.remove(0);
    let client = one.stream.local_addr().unwrap();
    let kill = format!("flows kill --client {} --client-port {}", client.ip(), client.port());
    assert_eq!([(); 2].map(|()| bench.json(&kill)["killed"].take()), [1, 0]);
    assert_reset(&mut one, mode);
    // Its port is free for a new connection.
    drop(one);
    let mut again =
        bench.site.client.enter(|| Ok(Connection::open(VIP.at(family, 80), Some(client))?)).unwrap();
    again.exchange().unwrap();
    crowd.0.push(again);
    assert_eq!(crowd.count_broken(), 0);

    let (mut doomed, spared): (Vec<_>, _) = crowd.0.into_iter().partition(|it| it.backend == 0);
    let datagrams = Datagrams::open(&bench.site.client, VIP.at(family, 80), 20);
    let senders = datagrams.exchange(b"?").iter().filter(|&&it| it == Some(0)).count();
    bench.lb(&format!("backend drain {}", bench.address(0)));
    let report = bench.json(&format!("flows kill --backend {}", bench.address(0)));
    assert_eq!((&report["killed"], &report["changed"]), (&(doomed.len() + senders).into(), &true.into()));
    assert_eq!(bench.backend(0).flows, 0);
    // A client that speaks only after a restart or a resize, and after its backend is back, is reset all the same.
    bench.stop(Signal::SIGKILL);
    if family == Family::V6 {
        let config = std::fs::read_to_string(bench.balancer.file("lb.toml")).unwrap();
        bench.write_config(&config.replace("max_flows = 100_000", "max_flows = 200_000"));
    }
    bench.start();
    assert_eq!(datagrams.exchange(b"?"), [Some(1); 20]);
    bench.lb(&format!("backend enable {} --wait --timeout 30s", bench.address(0)));
    doomed.iter_mut().for_each(|connection| assert_reset(connection, mode));
    assert_eq!((Crowd(spared).count_broken(), bench.takers()), (0, vec![0, 1]));
}

#[test]
fn kill_resets_a_client_at_its_next_packet() {
    Family::BOTH.into_iter().for_each(|family| kill_ends_the_flows_that_it_picks_and_no_other(family, "l2"));
}

#[test]
fn kill_resets_a_client_at_once_in_nat() {
    Family::BOTH
        .into_iter()
        .for_each(|family| kill_ends_the_flows_that_it_picks_and_no_other(family, "fullnat"));
}

#[test]
fn flows_sort_by_their_last_activity_and_kill_can_take_only_the_silent() {
    let bench = Bench::serving(Family::V4, 2, 2, "pick = 'round-robin'");
    let (mut silent, mut busy) = (bench.crowd(3), bench.crowd(4));
    eventually("three flows to fall silent", || {
        assert_eq!(busy.count_broken(), 0);
        flows(&bench, "--idle 6s").len() == 3
    });
    let idle = |order| -> Vec<_> {
        flows(&bench, order).iter().map(|it| it["idle_seconds"].as_u64().unwrap()).collect()
    };
    let (active_first, idle_first) = (idle("--sort active"), idle("--sort idle"));
    assert!(
        active_first.is_sorted() && idle_first.iter().rev().is_sorted() && idle_first[2] >= 6,
        "{idle_first:?}"
    );
    assert!(bench.lb("flows").contains(" IDLE "));
    bench.refusal("flows kill").says(2, "--all");
    // A longer timeout must not make the flows that are older than it seem idle.
    bench.configure(&(pool(Family::V4, 0..2) + "pick = 'round-robin'\nidle_timeout = '2h'"));
    bench.lb("reload");
    assert_eq!(bench.json("flows kill --idle 10m")["killed"], 0);
    assert_eq!(busy.count_broken(), 0);
    bench.lb("flows kill --idle 6s");
    assert_eq!((silent.count_broken(), busy.count_broken()), (3, 0));
    bench.lb("flows kill --all");
    assert_eq!(busy.count_broken(), 4);
}

fn a_deadline_ends_a_drain(family: Family, mode: &str) {
    let mut bench = Bench::serving(family, 2, 2, &format!("mode = '{mode}'"));
    let (mut crowd, address) = (bench.crowd(30), bench.address(0));
    bench.lb(&format!("backend drain {address} --deadline 1h"));
    assert!(bench.backend(0).deadline_seconds > Some(3500));
    // Enabling it forgets the deadline.
    bench.lb(&format!("backend enable {address}"));
    bench.lb(&format!("backend drain {address}"));
    assert_eq!((bench.backend(0).deadline_seconds, crowd.count_broken()), (None, 0));

    bench.lb(&format!("backend drain {address} --deadline 3s"));
    bench.stop(Signal::SIGKILL);
    bench.start();
    bench.lb("reload");
    bench.await_backend(0, |it| it.drain_timed_out && it.flows == 0);
    bench.lb(&format!("backend enable {address} --wait --timeout 30s"));
    let (mut doomed, spared): (Vec<_>, _) = crowd.0.into_iter().partition(|it| it.backend == 0);
    doomed.iter_mut().for_each(|connection| assert_reset(connection, mode));
    assert_eq!(Crowd(spared).count_broken(), 0);
    assert!(bench.lb("events --kind drain").contains(&address.to_string()));
}

#[test]
fn a_deadline_holds_through_a_restart_and_ends_the_flows() {
    a_deadline_ends_a_drain(Family::V4, "l2");
}

#[test]
fn a_deadline_holds_through_a_restart_and_ends_the_flows_in_nat() {
    a_deadline_ends_a_drain(Family::V6, "fullnat");
}

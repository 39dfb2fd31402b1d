//! An etcd that has lost changes, and a node that cannot store its copy.

use std::fs;

use lb_tests::{
    BackendState, Balancer, Bench, Etcd, Family, Process, SMALL, Signal, eventually, http, pool, shell,
};

fn flags(etcd: &Etcd) -> String {
    format!("--config lb.toml --metrics 127.0.0.1:9464 --etcd {}", etcd.urls()[0])
}

fn push(bench: &Bench, etcd: &Etcd, backends: usize) {
    fs::write(bench.balancer.file("services.toml"), bench.web(&pool(bench.family, 0..backends))).unwrap();
    bench.lb(&format!("config push services.toml --etcd {}", etcd.urls()[0]));
}

fn join(bench: &mut Bench, etcd: &Etcd) {
    bench.write_config(SMALL);
    bench.daemon = Some(bench.balancer.run(&flags(etcd)).unwrap());
}

/// The snapshot `old` has backend 0 alone. Since then backend 1 has been added, and backend 0 drained.
fn changed_since_a_snapshot(family: Family) -> (Bench, Etcd) {
    let mut bench = Bench::new(family, 2);
    let etcd = Etcd::start(&bench.site, 1, false);
    push(&bench, &etcd, 1);
    join(&mut bench, &etcd);
    etcd.ctl("snapshot save old");
    bench.lb(&format!("backend add {}", bench.address(1)));
    bench.lb(&format!("backend drain {}", bench.address(0)));
    (bench, etcd)
}

fn second_node(bench: &Bench, etcd: &Etcd) -> (Process, Balancer) {
    let host = bench.site.add_host("second", lb_tests::Addresses::balancer(1)).unwrap();
    let node = Balancer::new(&host, &lb_tests::binary()).unwrap();
    fs::write(node.file("lb.toml"), format!("announce = 'none'\n{SMALL}")).unwrap();
    (node.run(&flags(etcd)).unwrap(), node)
}

fn await_error(node: &Balancer, words: &str) {
    eventually(words, || node.status().unwrap().fleet.unwrap().error.is_some_and(|it| it.contains(words)));
}

fn await_following(node: &Balancer) {
    eventually("the node to follow", || node.status().unwrap().fleet.unwrap().error.is_none());
}

#[test]
fn nodes_keep_their_pools_through_a_restore_and_one_can_give_them_back() {
    let (mut bench, mut etcd) = changed_since_a_snapshot(Family::V6);
    let (_daemon, other) = second_node(&bench, &etcd);
    let (mut crowd, in_force) = (bench.crowd(20), bench.lb("config export"));
    etcd.restore("old");
    etcd.revive();
    await_error(&bench.balancer, "older than this node's");
    await_error(&other, "older than this node's");
    bench.refusal(&format!("backend enable {}", bench.address(0))).says(1, "lb config recover");
    assert!(http(&bench.balancer.host, "metrics").1.contains("lb_fleet_conflict 1"));
    let doctor = bench.balancer.command("doctor").output().unwrap();
    assert!(String::from_utf8_lossy(&doctor.stdout).contains("warning [fleet]"));
    bench.stop(Signal::SIGKILL);
    join(&mut bench, &etcd);
    assert_eq!((bench.lb("config export"), crowd.count_broken()), (in_force.clone(), 0));

    bench.lb("config recover --keep node");
    await_following(&other);
    assert_eq!(other.status().unwrap().services[0].backends[0].state, BackendState::Draining);
    assert_eq!((bench.lb("config export"), crowd.count_broken()), (in_force, 0));
    other.lb(&format!("backend weight {} 3", bench.address(1))).unwrap();
    bench.await_backend(1, |it| it.weight.0 == 3);
}

#[test]
fn a_restored_etcd_that_passes_the_nodes_revision_is_taken_only_on_request() {
    let (mut bench, mut etcd) = changed_since_a_snapshot(Family::V4);
    let ours = bench.status().fleet.unwrap().revision;
    bench.stop(Signal::SIGUSR2);
    etcd.restore("old");
    etcd.revive();
    (0..ours).for_each(|_| _ = etcd.ctl("put unrelated key"));
    push(&bench, &etcd, 2);
    join(&mut bench, &etcd);
    await_error(&bench.balancer, "lack changes that this node has");
    bench.refusal("config push services.toml").says(1, "lb config recover");
    assert!(bench.lb("config recover --keep etcd --dry-run").contains("10.0.1.1: enabled"));
    assert_eq!(bench.takers(), [1]);
    bench.lb("config recover --keep etcd");
    await_following(&bench.balancer);
    assert_eq!(bench.takers(), [0, 1]);
}

#[test]
fn a_copy_that_could_not_be_written_is_not_started_from() {
    let (mut bench, mut etcd) = changed_since_a_snapshot(Family::V4);
    let (copy, obstacle) = (bench.balancer.file("state/fleet.json"), "state/fleet.json.new");
    let outdated = fs::read(&copy).unwrap();
    fs::create_dir(bench.balancer.file(obstacle)).unwrap();
    bench.lb("backend enable 10.0.1.1");
    assert!(!copy.exists() && bench.lb("status").contains("the state directory is behind"));
    bench.stop(Signal::SIGKILL);
    etcd.members[0] = None;
    // As on a read-only disk, where it could not have been removed.
    fs::write(&copy, outdated).unwrap();
    bench.refusal(&format!("run {}", flags(&etcd))).says(1, "cannot reach etcd");
    assert_eq!(bench.takers(), [0, 1]);

    etcd.revive();
    join(&mut bench, &etcd);
    assert!(http(&bench.balancer.host, "metrics").1.contains("lb_state_saved 0"));
    shell(&bench.balancer.host, &format!("rmdir {}", bench.balancer.file(obstacle).display()));
    eventually("the copy to be written", || bench.status().store_error.is_none() && copy.exists());
}

#[test]
fn after_a_wipe_neither_a_new_node_nor_a_stale_one_takes_a_service_away() {
    let mut bench = Bench::new(Family::V4, 2);
    let etcd = Etcd::start(&bench.site, 1, false);
    push(&bench, &etcd, 1);
    let (daemon, other) = second_node(&bench, &etcd);
    daemon.stop(Signal::SIGTERM).unwrap();
    push(&bench, &etcd, 2);
    join(&mut bench, &etcd);
    let (mut crowd, in_force) = (bench.crowd(20), bench.lb("config export"));
    etcd.ctl("del --prefix /lb/pools/");
    await_error(&bench.balancer, "lost the fleet's services");

    let new = other.run(&format!("{} --state-dir new", flags(&etcd))).unwrap();
    other.lb("backend remove 10.0.1.9").unwrap();
    assert_eq!(etcd.ctl("get --prefix /lb/pools/"), "");
    new.stop(Signal::SIGTERM).unwrap();

    let _stale = other.run(&flags(&etcd)).unwrap();
    other.lb("config recover --keep node").unwrap();
    await_error(&bench.balancer, "lack changes that this node has");
    assert_eq!((bench.lb("config export"), crowd.count_broken()), (in_force, 0));
    assert!(bench.lb("config recover --keep node --dry-run").contains("10.0.1.2: added"));
    bench.lb("config recover --keep node");
    eventually("the stale node to follow", || other.status().unwrap().services[0].backends.len() == 2);
}

//! Nodes that fail, join, stop and are drained, behind real BIRD.

use std::fs;

use lb_tests::{Bench, Family, Fleet, Process, SMALL, Signal, eventually, http, pool, shell};

fn connections_survive_a_joining_and_a_failure(mode: &str, family: Family) {
    let mut fleet = Fleet::serving(family, 3, 2, &format!("mode = '{mode}'\n{}", pool(family, 0..3)));
    let mut crowd = fleet.crowd(1000);
    fleet.start(2);
    fleet.await_routes(&[0, 1, 2]);
    assert_eq!(crowd.count_broken(), 0);
    let flows = |fleet: &Fleet, node| {
        fleet.status(node).services[0].backends.iter().map(|it| it.packets).sum::<u64>()
    };
    assert!((0..3).all(|node| flows(&fleet, node) > 200), "each node must carry some");
    fleet.fail(0);
    // Before the router knows.
    assert_eq!(crowd.count_broken(), 0);
    assert_eq!((fleet.routes(), crowd.count_broken()), (vec![1, 2], 0));
}

#[test]
fn connections_survive_a_joining_and_a_failure_in_l2() {
    connections_survive_a_joining_and_a_failure("l2", Family::V4);
}

#[test]
fn connections_survive_a_joining_and_a_failure_in_ipip() {
    connections_survive_a_joining_and_a_failure("ipip", Family::V6);
}

#[test]
fn connections_survive_a_joining_and_a_failure_in_gue() {
    connections_survive_a_joining_and_a_failure("gue", Family::V4);
}

#[test]
fn a_drained_node_stays_out_through_a_reboot_and_a_stopping_one_leaves_first() {
    let mut fleet = Fleet::serving(Family::V4, 3, 3, &pool(Family::V4, 0..2));
    let mut crowd = fleet.crowd(300);
    let report = fleet.json(0, "node drain --dry-run");
    assert!(
        report["flows"].as_u64() > Some(50) && report["dependent_flows"] == 0 && report["drained"] == false,
        "{report}"
    );
    assert!(fleet.lb(0, "node drain").starts_with("0 of "));
    fleet.await_routes(&[1, 2]);
    assert_eq!(http(&fleet.nodes[0].host, "readyz"), (503, "drained\n".into()));
    assert_eq!(crowd.count_broken(), 0);

    fleet.daemons[0].take().unwrap().stop(Signal::SIGTERM).unwrap();
    fleet.start(0);
    assert_eq!((fleet.status(0).drained, fleet.status(0).routes), (true, Some(Vec::new())));
    fleet.lb(0, "node enable");
    fleet.await_routes(&[0, 1, 2]);
    assert_eq!(http(&fleet.nodes[0].host, "readyz").0, 200);

    let mut stopping = fleet.daemons[1].take().unwrap();
    stopping.signal(Signal::SIGTERM).unwrap();
    fleet.await_routes(&[0, 2]);
    assert!(fleet.nodes[1].host.link("eth0").unwrap().xdp.is_some(), "it detached before the router knew");
    assert!(stopping.wait().unwrap().success());
    assert_eq!(crowd.count_broken(), 0);
    assert_eq!(fleet.json(0, "status --fleet")["fleet"]["nodes"].as_array().unwrap().len(), 2);

    fleet.lb(0, "backend drain 10.0.1.1");
    let own = fleet.status(0).services[0].backends[0].flows;
    let dependent = fleet.json(0, "node drain --dry-run")["dependent_flows"].as_u64();
    assert!(own > 20 && dependent == Some(own.into()), "{own} {dependent:?}");
}

#[test]
fn a_route_lasts_through_a_restart_and_for_as_long_as_its_vip_can_be_served() {
    let mut bench = Bench::new(Family::V6, 1);
    let service = bench.web(&(pool(Family::V6, 0..1) + "check = { kind = 'syn', interval = '100ms' }"));
    bench.write_config(&format!("announce = 'route'\nroute_table = 7000\n{SMALL}{service}"));
    let host = bench.balancer.host.clone();
    let has_route =
        || shell(&host, "ip -6 route show table all").contains("2001:db8:f::10 dev eth0 table 7000");
    bench.servers[0] = None;
    bench.start();
    assert!(!has_route() && bench.traces() == [true, true, false]);
    bench.start_server(0);
    eventually("the route", has_route);

    let mut monitor =
        Process::start(host.command("ip").args(["monitor", "route"]), &bench.balancer.file("monitor"))
            .unwrap();
    let mark = |name: &str| {
        shell(&host, &format!("ip route add blackhole {name}; ip route delete blackhole {name}"))
    };
    eventually("the monitor", || mark("192.0.2.1").is_empty() && monitor.log().contains("192.0.2.1"));
    for signal in [Signal::SIGKILL, Signal::SIGUSR2] {
        bench.stop(signal);
        bench.start();
    }
    mark("192.0.2.2");
    let log = bench.balancer.file("monitor");
    let log = monitor
        .wait_for("the mark", || fs::read_to_string(&log).ok().filter(|it| it.contains("192.0.2.2")))
        .unwrap();
    assert!(!log.contains("2001:db8:f::10"), "{log}");

    shell(&host, "ip -6 route flush table 7000");
    eventually("the route to be repaired", has_route);
    let mut crowd = bench.crowd(3);
    bench.lb("backend drain 2001:db8:1::1:1 --force");
    assert!(has_route() && crowd.count_broken() == 0);
    bench.servers[0] = None;
    eventually("the route to go", || !has_route());
    bench.lb("backend enable 2001:db8:1::1:1");
    bench.start_server(0);
    eventually("the route", has_route);
    bench.stop(Signal::SIGKILL);
    bench.lb("detach");
    assert!(!has_route());
}

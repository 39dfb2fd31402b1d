//! A restart that takes its services from another place than the last.

use std::fs;

use lb_tests::{Bench, Etcd, Family, SMALL, Signal, pool};

#[test]
fn a_restart_that_forgets_the_config_is_refused_until_it_is_meant() {
    let mut bench = Bench::serving(Family::V4, 2, 1, "");
    bench.lb("backend add 10.0.1.2");
    let mut crowd = bench.crowd(20);
    bench.stop(Signal::SIGUSR2);
    bench.refusal("run --iface eth0").says(1, "would drop service web");
    assert_eq!(crowd.count_broken(), 0);
    bench.lb("detach");
    bench.refusal("run --iface eth0").says(1, "--replace-services");
    bench.start();
    assert_eq!(bench.takers(), [0, 1]);
    bench.stop(Signal::SIGUSR2);
    for flags in ["--iface eth0 --replace-services", "--iface eth0"] {
        bench.daemon = Some(bench.balancer.run(flags).unwrap());
        assert!(bench.status().services.is_empty() && bench.status().overrides.is_empty());
        bench.stop(Signal::SIGUSR2);
    }
}

#[test]
fn a_node_joins_a_fleet_that_has_its_services_and_leaves_only_on_request() {
    let mut bench = Bench::serving(Family::V6, 1, 1, "");
    let (etcd, mut crowd) = (Etcd::start(&bench.site, 1, false), bench.crowd(20));
    let (url, web) = (&etcd.urls()[0], bench.web(&pool(Family::V6, 0..1)));
    let push = |bench: &Bench, services: &str| {
        fs::write(bench.balancer.file("services.toml"), services).unwrap();
        bench.lb(&format!("config push services.toml --etcd {url}"));
    };
    let in_fleet = format!("--config lb.toml --etcd {url}");
    bench.stop(Signal::SIGUSR2);
    bench.write_config(SMALL);
    push(&bench, "[[service]]\nname = 'other'\nvip = '203.0.113.11:80'");
    bench.refusal(&format!("run {in_fleet}")).says(1, "that etcd lacks");
    push(&bench, &web);
    bench.balancer.run(&in_fleet).unwrap().stop(Signal::SIGUSR2).unwrap();
    bench.refusal("run --config lb.toml").says(1, "give the --etcd");
    bench.write_config(&format!("{SMALL}{web}"));
    bench.refusal("run --config lb.toml").says(1, "would leave the fleet");
    // An earlier release kept the copy when a node left, and recorded no source.
    fs::remove_file(bench.balancer.file("state/source.json")).unwrap();
    bench.start();
    assert_eq!(crowd.count_broken(), 0);
    assert!(!bench.balancer.file("state/fleet.json").exists());
}

#[test]
fn a_fleets_node_refuses_to_start_or_reload_with_part_of_what_it_had() {
    let mut bench = Bench::new(Family::V4, 2);
    let etcd = Etcd::start(&bench.site, 1, false);
    let (own, url) = (format!("announce = 'route'\n{SMALL}"), &etcd.urls()[0]);
    let in_fleet = format!("--config lb.toml --etcd {url}");
    // Its own state.json has the same service as the fleet.
    bench.write_config(&own);
    bench.start();
    for command in ["service add web 203.0.113.10:80", "backend add 10.0.1.1", "backend add 10.0.1.2"] {
        bench.lb(command);
    }
    fs::write(bench.balancer.file("services.toml"), bench.lb("config export")).unwrap();
    bench.lb(&format!("config push services.toml --etcd {url}"));
    bench.stop(Signal::SIGUSR2);
    bench.daemon = Some(bench.balancer.run(&in_fleet).unwrap());
    bench.lb("backend drain 10.0.1.1");

    bench.write_config("");
    bench.stop(Signal::SIGUSR2);
    bench.refusal(&format!("run --iface eth0 {in_fleet}")).says(1, "the config file is empty");
    bench.write_config(&own);
    bench.refusal("run --config lb.toml").says(1, "give the --etcd");
    bench.refusal(&format!("run --iface eth0 --etcd {url}")).says(1, "give the --config");
    fs::write(bench.balancer.file("state/fleet.json"), "{").unwrap();
    bench.refusal(&format!("run {in_fleet}")).says(1, "fleet.json is damaged");
    fs::remove_file(bench.balancer.file("state/fleet.json")).unwrap();
    bench.refusal("run --config lb.toml").says(1, "give the --etcd");

    bench.daemon = Some(bench.balancer.run(&format!("--iface eth0 {in_fleet}")).unwrap());
    bench.write_config("");
    bench.refusal("reload").says(1, "the config file is empty");
    assert_eq!(bench.backend(0).slots, 0);
    bench.stop(Signal::SIGUSR2);
    bench.write_config(&own);
    bench.daemon = Some(bench.balancer.run("--config lb.toml --replace-services").unwrap());
    assert!(bench.log().contains("does not apply to this node: service web, backend 10.0.1.1: drained"));
}

#[test]
fn flags_in_place_of_the_file_or_another_state_directory_must_lose_nothing() {
    let mut bench = Bench::serving(Family::V4, 2, 2, "");
    bench.lb("backend weight 10.0.1.2 4");
    bench.lb("backend drain 10.0.1.1");
    bench.stop(Signal::SIGUSR2);
    let flags = "run --iface eth0 --backend 10.0.1.1 --vip 203.0.113.10:80";
    bench.refusal(flags).says(1, "would drop VIP 203.0.113.10:80/udp");
    bench
        .refusal(&format!("{flags} --vip 203.0.113.10:80/udp"))
        .says(1, "would drop changes made by command");
    bench.refusal("run --config lb.toml --state-dir other").says(1, "another state directory");
    fs::rename(bench.balancer.file("state"), bench.balancer.file("other")).unwrap();
    bench.daemon = Some(bench.balancer.run("--config lb.toml --state-dir other").unwrap());
    assert_eq!(bench.takers(), [1]);
}

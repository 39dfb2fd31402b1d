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
fn a_restart_that_forgets_etcd_is_refused_but_moving_the_services_is_not() {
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
    bench.start();
    assert_eq!(crowd.count_broken(), 0);
    assert!(!bench.balancer.file("state/fleet.json").exists());
}

//! What follows when a backend fails, and when it recovers.

use lb_tests::{Bench, Datagrams, Family, Health, VIP, eventually, pool, shell};

pub const QUICK: &str = "interval = '100ms', timeout = '500ms'";

fn quick(keys: &str) -> String {
    format!("check = {{ kind = 'syn', {QUICK} }}\n{keys}")
}

#[test]
fn a_killed_backend_loses_its_slots_and_its_udp_flows() {
    let mut bench = Bench::serving(Family::V4, 2, 2, &quick(""));
    let flows = Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 40);
    assert!(flows.exchange(b"x").contains(&Some(0)));
    bench.servers[0] = None;
    bench.await_backend(0, |it| {
        it.health == Health::Down && it.reason.as_ref().unwrap().contains("connection refused")
    });
    assert_eq!((bench.takers(), flows.exchange(b"x")), (vec![1], vec![Some(1); 40]));
    bench.start_server(0);
    bench.await_backend(0, |it| it.slots > 0);
    assert_eq!((bench.takers(), flows.exchange(b"x")), (vec![0, 1], vec![Some(1); 40]));
    assert_eq!(bench.log().matches("backend is down").count(), 1);
}

#[test]
fn a_backend_goes_down_on_its_third_lost_probe() {
    let bench = Bench::serving(Family::V4, 1, 1, "");
    let backend = &bench.site.backends[0];
    shell(
        backend,
        "nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c ip daddr 203.0.113.10 counter drop'",
    );
    bench.await_backend(0, |it| it.slots == 0);
    // The fourth leaves as the third times out.
    let counted = shell(backend, "nft list chain ip t c");
    assert!(counted.contains("packets 3 ") || counted.contains("packets 4 "), "{counted}");
}

#[test]
fn a_backend_that_lacks_the_vip_is_down_even_if_it_routes_the_probe_back() {
    for family in Family::BOTH {
        let bench = Bench::serving(family, 2, 1, &quick(""));
        bench.site.backends[1].remove_address("lo", VIP.of(family)).unwrap();
        bench.site.backends[1].set_forwarding(true).unwrap();
        // Without the address, the host would take a probe that came back for its own.
        bench.write_config(&format!(
            "announce = 'none'\n{}{}",
            lb_tests::SMALL,
            bench.web(&(pool(family, 0..2) + &quick("")))
        ));
        bench.lb("reload");
        assert_eq!(bench.backend(1).slots, 0, "no flows before its first success");
        bench.await_backend(1, |it| it.reason.as_ref().unwrap().contains("lacks the VIP"));
        eventually("the probe to come back", || bench.status().drops["probe_returned"] > 0);
        bench.site.backends[1].hold(VIP.of(family)).unwrap();
        bench.await_backend(1, |it| it.health == Health::Up);
    }
}

#[test]
fn probes_never_count_as_flows() {
    let mut bench = Bench::new(Family::V4, 2);
    bench.write_config(&format!(
        "announce = 'none'\n{}{}",
        lb_tests::SMALL,
        bench.web(&(pool(Family::V4, 0..2) + &quick("")))
    ));
    bench.start();
    bench.servers[1] = None;
    bench.await_backend(1, |it| it.health == Health::Down);
    assert_eq!((bench.status().flow_table.used, bench.backend(0).packets), (0, 0));
}

#[test]
fn a_backend_that_lacks_the_tunnel_is_down() {
    let bench = Bench::serving(Family::V4, 1, 1, &quick("mode = 'gue'"));
    bench.await_backend(0, |it| it.reason.as_ref().unwrap().contains("lacks the VIP or the tunnel"));
}

/// A check that fails while the backend still serves.
fn fail_check(bench: &Bench, backend: usize) {
    shell(
        &bench.site.backends[backend],
        "nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c ip saddr 10.0.0.1 drop'",
    );
    bench.await_backend(backend, |it| it.health == Health::Down);
}

#[test]
fn on_down_keeps_or_resets_tcp_flows() {
    for on_down in ["keep", "reset"] {
        let bench = Bench::serving(Family::V4, 2, 2, &quick(&format!("on_down = '{on_down}'")));
        let mut crowd = bench.crowd(40);
        let held = crowd.spread(2)[0];
        fail_check(&bench, 0);
        let errors: Vec<_> =
            crowd.0.iter_mut().filter_map(|it| it.exchange().err().map(|error| error.kind())).collect();
        assert_eq!(
            errors,
            vec![std::io::ErrorKind::ConnectionReset; if on_down == "keep" { 0 } else { held }]
        );
        assert!(bench.lb("status").contains(&format!("on_down {on_down}")));
    }
}

#[test]
fn when_all_are_down_try_all_uses_those_not_drained() {
    let bench = Bench::serving(Family::V4, 3, 3, &quick("when_all_down = 'try-all'"));
    bench.lb("backend drain 10.0.1.3");
    fail_check(&bench, 0);
    assert_eq!(bench.takers(), [1]);
    fail_check(&bench, 2);
    fail_check(&bench, 1);
    assert_eq!(bench.takers(), [0, 1]);
    assert!(bench.lb("status").contains("new flows try them all"));
}

#[test]
fn slow_start_ramps_a_new_backend_and_not_those_of_the_start() {
    let bench = Bench::serving(Family::V4, 3, 2, "slow_start = '1h'");
    assert_eq!(bench.backend(0).ramp, None);
    bench.lb("backend add 10.0.1.3");
    assert!((500..2000).contains(&bench.backend(2).slots));
    bench.configure(&(pool(Family::V4, 0..3) + "slow_start = '3s'"));
    bench.lb("reload");
    eventually("the plain table", || {
        bench.json("table")["digest"] == bench.json("table --config lb.toml")["digest"]
    });
}

#[test]
fn running_out_of_descriptors_marks_nobody_down() {
    // A `tcp` check would go on with the socket that it has.
    let bench = Bench::serving(
        Family::V4,
        1,
        1,
        "check = { kind = 'http', interval = '20ms', timeout = '2s', fall = 1 }",
    );
    let daemon = bench.daemon.as_ref().unwrap().child.id();
    shell(&bench.balancer.host, &format!("prlimit --pid {daemon} --nofile=8:"));
    eventually("a warning", || bench.log().contains("cannot send some health checks"));
    assert_eq!(bench.takers(), [0]);
    shell(&bench.balancer.host, &format!("prlimit --pid {daemon} --nofile=1024:"));
    assert_eq!(bench.backend(0).health, Health::Up);
    assert!(!bench.log().contains("backend is down"));
}

#[test]
fn after_a_hundred_backends_flap_the_table_equals_a_fresh_build() {
    let mut bench = Bench::new(Family::V4, 1);
    let (host, backends) =
        (bench.site.backends[0].clone(), (1..=200).map(|it| format!("10.0.2.{it}")).collect::<Vec<_>>());
    shell(&host, "ip route add local 10.0.2.0/24 dev lo; sysctl -w net.ipv4.conf.all.arp_ignore=0");
    let _server = lb_tests::Server::start(&host, 0, &["0.0.0.0:81".parse().unwrap()]).unwrap();
    let check = "check = { kind = 'tcp', port = 81, interval = '100ms', timeout = '2s', rise = 1, fall = 1 }";
    bench.write_config(&format!(
        "announce = 'none'\n{}{}",
        lb_tests::SMALL,
        bench.web(&format!("{check}\nbackends = {backends:?}"))
    ));
    bench.start();
    let down = || bench.status().services[0].backends.iter().filter(|it| it.health == Health::Down).count();
    for _ in 0..5 {
        shell(
            &host,
            "nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c ip daddr 10.0.2.1-10.0.2.100 tcp dport 81 reject with tcp reset'",
        );
        eventually("100 to fail", || down() == 100);
        shell(&host, "nft delete table ip t");
        eventually("all to recover", || down() == 0);
    }
    assert!(bench.json("table") == bench.json("table --config lb.toml"));
}

#[test]
fn a_check_that_cannot_be_sent_holds_up_no_other_service() {
    let mut bench = Bench::new(Family::V4, 1);
    shell(
        &bench.balancer.host,
        "nft 'add table ip t; add chain ip t c { type filter hook output priority 0; }; add rule ip t c udp dport 53 drop'",
    );
    let backends = pool(Family::V4, 0..1);
    bench.configure(&format!(
        "{backends}[[service]]\nname = 'dns'\nvip = '203.0.113.10:53/udp'\ncheck = 'dns'\n{backends}"
    ));
    bench.start();
    assert_eq!((bench.traces(), bench.takers()), ([true; 3], vec![0]));
    assert!(bench.lb("status").contains("this host cannot send the dns check of 10.0.1.1:53"));
}

#[test]
fn the_timeouts_of_earlier_probes_do_not_undo_a_recovery() {
    let check = "check = { kind = 'syn', interval = '20ms', timeout = '1s', rise = 1, fall = 1 }";
    let bench = Bench::serving(Family::V4, 1, 1, check);
    let (backend, vip) = (&bench.site.backends[0], VIP.of(Family::V4));
    backend.remove_address("lo", vip).unwrap();
    bench.await_backend(0, |it| it.health == Health::Down);
    backend.add_address("lo", vip).unwrap();
    bench.await_backend(0, |it| it.health == Health::Up);
    // This outlasts the last of those timeouts.
    let _crowd = bench.crowd(1);
    bench.refusal("backend drain 10.0.1.1 --force --wait --timeout 1200ms").says(3, "gave up");
    assert_eq!(bench.log().matches("backend is down").count(), 1);
}

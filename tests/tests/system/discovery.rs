//! Backends from DNS.

use std::fmt::Write;
use std::fs;
use std::time::Instant;

use lb_tests::{
    Addresses, BackendState, Bench, DnsServer, Family, Fleet, Mood, ROUTER, SMALL, Server, Signal, VIP,
    eventually, http, pool,
};
use lb_userspace::internal::api::DiscoveryStatus;

fn server(bench: &Bench) -> DnsServer {
    DnsServer::start(&bench.site.router, ROUTER.at(bench.family, 5353))
}

fn discover(family: Family, keys: &str) -> String {
    format!("discover = {{ {keys}, servers = ['{}'], min_ttl = '1s' }}\n", ROUTER.at(family, 5353))
}

/// Records of both families for these backends, with a TTL of 0.
fn zone(name: &str, backends: &[usize]) -> String {
    let mut zone = String::new();
    for (&backend, family) in backends.iter().flat_map(|it| Family::BOTH.map(|family| (it, family))) {
        writeln!(zone, "{name} 0 {}", Addresses::backend(backend).of(family)).unwrap();
    }
    zone
}

fn discovery(bench: &Bench) -> DiscoveryStatus {
    bench.status().services.remove(0).discovery.unwrap()
}

#[track_caller]
fn await_takers(bench: &Bench, wanted: &[usize]) {
    let wanted: Vec<_> = wanted.iter().map(|&it| bench.address(it)).collect();
    eventually("the pool to follow DNS", || {
        let backends = bench.status().services.remove(0).backends;
        let mut takers: Vec<_> = backends.iter().filter(|it| it.slots > 0).map(|it| it.address).collect();
        takers.sort_unstable();
        takers == wanted
    });
}

fn follows_the_records(family: Family) {
    let mut bench = Bench::new(family, 4);
    let dns = server(&bench);
    dns.set(&(zone("real.example", &[0, 1]) + "web.example 0 CNAME real.example"));
    bench.configure(&(discover(family, "dns = 'Web.Example'") + &pool(family, [3])));
    bench.start();
    assert_eq!(bench.takers(), [0, 1, 3]);
    assert_eq!([0, 3].map(|it| bench.backend(it).discovered), [true, false]);
    let mut crowd = bench.crowd(200);
    bench.lb(&format!("backend weight {} 5", bench.address(1)));

    dns.set(&zone("web.example", &[2, 3]));
    await_takers(&bench, &[2, 3]);
    assert_eq!(bench.backend(0).state, BackendState::Draining);
    assert!(bench.lb("status").contains("no longer discovered"));
    assert_eq!((crowd.count_broken(), bench.takers()), (0, vec![2, 3]));

    // A weight and a drain outlast their backend's absence, and a restart.
    bench.lb(&format!("backend drain {}", bench.address(2)));
    bench.stop(Signal::SIGUSR2);
    bench.start();
    dns.set(&zone("web.example", &[1, 2]));
    await_takers(&bench, &[1, 3]);
    assert_eq!((bench.backend(1).weight.0, crowd.count_broken()), (5, 0));
    let on_first = crowd.0.iter().find(|it| it.backend == 1).unwrap().stream.local_addr().unwrap();
    assert!(
        bench.lb(&format!("explain {on_first} {}", VIP.at(family, 80))).contains("records of web.example")
    );
    drop(crowd);
    eventually("the first to go", || bench.status().services[0].backends.len() == 3);

    let exported = bench.lb("config export");
    assert!(
        exported.contains("discover = { dns = \"web.example\"") && exported.contains("# discovered: "),
        "{exported}"
    );
    bench.write_config(&exported);
    assert!(bench.lb("reload").contains("with 0 changes"));
    let resolved = bench.lb("config export --resolved");
    assert!(!resolved.contains("discover") && resolved.contains("weight = 5"), "{resolved}");
}

#[test]
fn a_pool_follows_its_a_records_beside_a_fixed_backend_and_commands() {
    follows_the_records(Family::V4);
}

#[test]
fn a_pool_follows_its_aaaa_records_beside_a_fixed_backend_and_commands() {
    follows_the_records(Family::V6);
}

#[test]
fn srv_records_give_ports_weights_and_backups_also_over_tcp() {
    let mut bench = Bench::new(Family::V4, 3);
    let on_8080 = |it: usize| {
        Server::start(&bench.site.backends[it], it as u8, &[Addresses::backend(it).at(Family::V4, 8080)])
    };
    let (first, second) = (on_8080(0).unwrap(), on_8080(1).unwrap());
    let dns = server(&bench);
    let records = "_web._tcp.example 0 SRV 10 3 8080 a.example\n_web._tcp.example 0 SRV 10 0 8080 b.example
                   _web._tcp.example 0 SRV 20 1 80 c.example\n_web._tcp.example 0 SRV 10 1 80 gone.example\n";
    dns.set(
        &[records.into(), zone("a.example", &[0]), zone("b.example", &[1]), zone("c.example", &[2])].concat(),
    );
    dns.behave(Mood::Truncates);
    let keys = discover(Family::V4, "srv = '_web._tcp.example'");
    bench.configure(&format!("mode = 'fullnat'\ncheck = {{ kind = 'tcp', interval = '100ms' }}\n{keys}"));
    bench.start();
    let seen =
        [0, 1, 2].map(|it| bench.backend(it)).map(|it| (it.port.unwrap().get(), it.weight.0, it.backup));
    assert_eq!(seen, [(8080, 3, false), (8080, 1, false), (80, 1, true)]);
    assert_eq!(bench.takers(), [0, 1]);
    assert!(discovery(&bench).skipped[0].contains("gone.example"));
    drop((first, second));
    await_takers(&bench, &[2]);

    // Without NAT, only the record with the VIP's port can be used.
    bench.configure(&keys);
    bench.lb("reload");
    eventually("the other ports to be named", || {
        bench.lb("doctor").contains("10.0.1.1:8080 has another port")
    });
    await_takers(&bench, &[2]);
}

#[test]
fn every_kind_of_failure_keeps_the_last_pool_also_through_a_reboot() {
    let mut bench = Bench::new(Family::V4, 3);
    let dns = server(&bench);
    let good = "web.example 0 10.0.1.1\nweb.example 0 2001:db8:1::1:2";
    dns.set(good);
    bench.configure(&discover(Family::V4, "dns = 'web.example', family = 'both'"));
    let start = |bench: &Bench| bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap();
    bench.daemon = Some(start(&bench));
    let mut crowd = bench.crowd(100);
    for (zone, mood, error) in [
        ("", Mood::Answers, "give no address"),
        ("web.example 0 127.0.0.1\nweb.example 0 203.0.113.10", Mood::Answers, "no record of the answer"),
        ("web.example 0 SRV 1 1 1 a.example", Mood::Answers, "give no address"),
        ("web.example 0 10.0.1.3", Mood::FailsForIpv6, "Server Failure"),
        (good, Mood::Silent, "no answer"),
    ] {
        dns.behave(mood);
        dns.set(zone);
        eventually(error, || discovery(&bench).error.is_some_and(|it| it.contains(error)));
        assert_eq!((crowd.count_broken(), bench.takers()), (0, vec![0, 1]), "{error}");
    }
    assert!(bench.lb("status").contains("the last backends stay"));
    assert!(bench.lb("doctor").contains("keeps the backends that it last found"));
    assert!(http(&bench.balancer.host, "metrics").1.contains("lb_discovery_up{service=\"web\"} 0\n"));

    dns.behave(Mood::Fails);
    // With no stored answer, the running data path still knows the backends.
    bench.stop(Signal::SIGKILL);
    fs::write(bench.balancer.file("state/dns.json"), "{").unwrap();
    bench.start();
    assert_eq!((crowd.count_broken(), bench.takers()), (0, vec![0, 1]));
    bench.stop(Signal::SIGTERM);
    bench.daemon = Some(start(&bench));
    assert_eq!(bench.takers(), [0, 1]);

    // So does a name that is misspelt in a reload.
    dns.behave(Mood::Answers);
    bench.configure(&discover(Family::V4, "dns = 'wbe.example', family = 'both'"));
    bench.lb("reload");
    eventually("the new name", || discovery(&bench).error.is_some_and(|it| it.contains("wbe.example")));
    assert_eq!(bench.takers(), [0, 1]);
    dns.set("wbe.example 0 10.0.1.3");
    await_takers(&bench, &[2]);
    eventually("the metric", || {
        http(&bench.balancer.host, "metrics").1.contains("lb_discovery_up{service=\"web\"} 1\n")
    });
}

#[test]
fn lookups_follow_the_ttl_within_its_bounds() {
    let mut bench = Bench::new(Family::V4, 1);
    let dns = server(&bench);
    dns.set("zero.example 0 10.0.1.1\nlong.example 3600 10.0.1.1\ncapped.example 3600 10.0.1.1");
    let service = |(port, (name, keys)): (u16, (&str, &str))| {
        let discover = discover(Family::V4, &format!("dns = '{name}.example'{keys}"));
        format!("[[service]]\nname = '{name}'\nvip = '203.0.113.10:{port}'\ncheck = 'none'\n{discover}")
    };
    let services: String =
        (80..).zip([("zero", ""), ("long", ""), ("capped", ", max_ttl = '1s'")]).map(service).collect();
    bench.write_config(&format!("{SMALL}{services}"));
    let began = Instant::now();
    bench.start();
    let lookups = || -> Vec<_> {
        bench.status().services.iter().map(|it| it.discovery.as_ref().unwrap().lookups).collect()
    };
    eventually("several lookups", || lookups()[2] >= 5);
    // The start asks once, and the running daemon at once again.
    assert_eq!(lookups()[1], 2);
    assert!((3..=2 + began.elapsed().as_secs()).contains(&lookups()[0]));
    assert!(dns.questions() >= 10);
}

#[test]
fn the_nodes_of_a_fleet_each_ask_and_share_what_commands_change() {
    let mut fleet = Fleet::new(Family::V4, 3);
    let dns = DnsServer::start(&fleet.site.router, ROUTER.at(Family::V4, 5353));
    dns.set(&zone("web.example", &[0, 1, 2]));
    let (keys, etcd) =
        (discover(Family::V4, "dns = 'web.example'"), format!("--etcd {}", fleet.etcd.urls().join(",")));
    fleet.push(&keys, &etcd);
    (0..2).for_each(|node| fleet.start(node));
    // The third node runs no daemon, and learns the backends from the others' reports.
    eventually("the reports", || fleet.nodes[2].lb(&format!("backend weight 10.0.1.2 7 {etcd}")).is_ok());
    fleet.lb(2, &format!("backend drain 10.0.1.1 --wait {etcd}"));
    fleet.push(&format!("slow_start = '1s'\n{keys}"), &etcd);
    fleet.await_agreement();
    for node in 0..2 {
        let backends = fleet.status(node).services.remove(0).backends;
        assert_eq!(
            backends.iter().map(|it| (it.weight.0, it.slots > 0)).collect::<Vec<_>>(),
            [(1, false), (7, true), (1, true)]
        );
    }
}

#[test]
fn the_old_backends_serve_until_those_that_replace_them_all_have_been_checked() {
    let mut bench = Bench::new(Family::V4, 2);
    let dns = server(&bench);
    dns.set(&zone("web.example", &[0]));
    bench.configure(
        &(discover(Family::V4, "dns = 'web.example'")
            + "check = { kind = 'http', timeout = '30s', interval = '30s' }\nsyn_check = false"),
    );
    bench.start();
    // The new backend's first check waits for as long as this rule stands.
    let slow = "table inet slow { chain in { type filter hook input priority 0; tcp dport 80 drop; }; }";
    lb_tests::shell(&bench.site.backends[1], &format!("nft '{slow}'"));
    dns.set(&zone("web.example", &[1]));
    eventually("the new answer", || bench.status().services[0].backends.len() == 2);
    assert_eq!((bench.takers(), bench.status().obstacle), (vec![0], None));
    lb_tests::shell(&bench.site.backends[1], "nft delete table inet slow");
    await_takers(&bench, &[1]);
}

//! The algorithms in a running daemon, and bounded loads.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use lb_tests::{Bench, Connection, Crowd, Family, SMALL, VIP, pool};

const ALGORITHMS: [&str; 6] = ["ring", "rendezvous", "jump", "multi-probe", "anchor", "maglev"];

#[test]
fn each_can_take_over_under_traffic_and_explains_where_a_flow_would_go() {
    let bench = Bench::serving(Family::V4, 4, 4, "");
    let mut crowd = bench.crowd(200);
    for algorithm in ALGORITHMS {
        bench.configure(&format!("{}algorithm = '{algorithm}'", pool(Family::V4, 0..4)));
        bench.lb("reload");
        assert_eq!(
            bench.json("table")["digest"],
            bench.json("table --config lb.toml")["digest"],
            "{algorithm}"
        );
        let explain = || bench.json("explain 192.0.2.1:999 203.0.113.10:80 --owners 9");
        let owners = explain()["owners"].as_array().unwrap().clone();
        assert_eq!(owners.len(), 4);
        for pair in owners.windows(2) {
            bench.lb(&format!("backend drain {}", pair[0].as_str().unwrap()));
            assert_eq!(explain()["backend"], pair[1], "{algorithm}");
        }
        assert_eq!(bench.takers().len(), 1);
        owners.iter().for_each(|it| _ = bench.lb(&format!("backend enable {}", it.as_str().unwrap())));
        assert_eq!(crowd.count_broken(), 0);
    }
    bench.refusal("explain 192.0.2.1:999 203.0.113.10:80 --owners 0").says(2, "out of range");
}

#[test]
fn a_slow_table_holds_up_no_other_service_and_its_command_waits_for_it() {
    let mut bench = Bench::new(Family::V4, 2);
    let backends: Vec<_> = (0..4000)
        .map(|it| format!("{{ address = '10.7.{}.{}', weight = {} }}", it / 250, it % 250 + 1, it % 7 + 1))
        .collect();
    bench.write_config(&format!(
        "{SMALL}{}[[service]]\nname = 'slow'\nvip = '203.0.113.11:80'\nmode = 'ipip'\nalgorithm = 'rendezvous'\n\
         check = 'none'\nbackends = [{}]",
        bench.web(&pool(Family::V4, 0..2)),
        backends.join(",")
    ));
    bench.start();
    let slots = |backend: &str| {
        let service = bench.json("status --service slow")["services"][0].clone();
        service["backends"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["address"] == backend)
            .map(|it| it["slots"].as_u64().unwrap())
    };
    assert!(slots("10.7.0.7") > Some(0), "ready came before the table");
    let mut slow = bench.balancer.command("backend drain 10.7.0.7").spawn().unwrap();
    lb_tests::eventually("the drain to begin", || bench.log().contains("draining"));
    bench.lb("backend drain 10.0.1.1");
    assert!(slow.try_wait().unwrap().is_none(), "the other change had to wait");
    assert!(slow.wait().unwrap().success());
    assert_eq!(slots("10.7.0.7"), Some(0));
    bench.lb("backend remove 10.7.0.14");
    assert!(
        !bench.json("table --service slow")["backends"].as_array().unwrap().contains(&"10.7.0.14".into())
    );
}

/// The fullest backend's connections over the mean, when one client opens half of them all.
fn peak(keys: &str, pace: Duration) -> f64 {
    let bench = Bench::serving(Family::V4, 5, 5, &format!("affinity = 'client'\n{keys}"));
    let clients: Vec<_> = (10..110).map(|last| IpAddr::from(Ipv4Addr::new(198, 51, 100, last))).collect();
    clients.iter().for_each(|&it| bench.site.client.add_address("eth0", it).unwrap());
    let open = |number: usize| {
        std::thread::sleep(pace);
        let client = clients[if number.is_multiple_of(2) { 0 } else { number / 2 % clients.len() }];
        Ok(Connection::open(VIP.at(Family::V4, 80), Some(SocketAddr::new(client, 0)))?)
    };
    let mut crowd = Crowd(bench.site.client.enter(|| (0..1000).map(open).collect()).unwrap());
    assert_eq!(crowd.count_broken(), 0);
    crowd.spread(5).into_iter().max().unwrap() as f64 / 200.0
}

#[test]
fn max_load_bounds_the_backend_of_a_heavy_client() {
    let (bounded, free) = (peak("max_load = 1.25", Duration::from_millis(10)), peak("", Duration::ZERO));
    println!("peak to mean: {bounded} with max_load = 1.25, {free} without");
    assert!(bounded <= 1.26 && free > 2.5, "{bounded} {free}");
}

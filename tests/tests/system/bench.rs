//! `lb bench` counts right. Its timings are not judged.

use lb_tests::{Balancer, Host, Refusal};
use serde_json::Value;

fn lab() -> Balancer {
    Balancer::new(&Host::new().unwrap(), &lb_tests::binary()).unwrap()
}

fn bench(flags: &str) -> Value {
    serde_json::from_str(&lab().lb(&format!("bench {flags} --json")).unwrap()).unwrap()
}

#[test]
fn what_is_offered_arrives_at_every_backend() {
    for (flags, subjects) in [
        ("--baseline --pool-changes 20", vec!["lb", "xdp_tx", "nftables"]),
        ("--mode gue --family ipv6 --protocol tcp --frame-size 1400 --services 3", vec!["lb"]),
        ("--mode fullnat --protocol tcp", vec!["lb"]),
    ] {
        let report = bench(&format!("--duration 300ms --backends 4 --generator xdp-loop {flags}"));
        let rates = report["rates"].as_array().unwrap();
        assert_eq!(rates.iter().map(|it| it["subject"].as_str().unwrap()).collect::<Vec<_>>(), subjects);
        for rate in rates {
            let [offered, delivered] = ["offered", "delivered"].map(|key| rate[key].as_u64().unwrap());
            assert!(delivered > 1000 && delivered <= offered, "{report}");
        }
        let spread: Vec<_> =
            report["spread"].as_array().unwrap().iter().map(|it| it.as_u64().unwrap()).collect();
        assert!(
            spread.len() == 4 && !spread.contains(&0) && rates[0]["delivered"] == spread.iter().sum::<u64>(),
            "{report}"
        );
        assert_eq!((&report["generator"], &report["drops"]), (&"xdp-loop".into(), &serde_json::json!({})));
        assert_eq!(report["pool_changes"] != 0, flags.contains("pool-changes"));
    }
}

#[test]
fn each_cost_is_timed_on_the_traffic_that_it_names() {
    const MILLION: u64 = 1 << 20;
    // A lab of a million flows takes seconds to fill, so the two that differ only by the drains are left out.
    let report = bench("costs --rounds 2 --case short --case changed");
    let costs = report["costs"].as_array().unwrap();
    // With its established flows, the fresh flows of two rounds, and the flows on 3 of its 30 backends.
    let expected = [
        ("IPv4 TCP, ipip", 1024, 0, 0),
        ("short flows", 1024, 2 * 65_536, 0),
        ("changed pool, a million flows", MILLION, 0, MILLION / 10),
        ("changed pool, SYN flood", MILLION, 2 * MILLION, MILLION / 10),
    ];
    assert_eq!(costs.len(), expected.len(), "{report}");
    for (cost, (case, established, fresh, drained)) in costs.iter().zip(expected) {
        let count = |key: &str| cost[key].as_u64().unwrap();
        let is_near = |found: u64, expected: u64| found.abs_diff(expected) <= expected / 50;
        // A flood's SYN is counted as one or the other.
        let skipped = if case.contains("flood") { count("skipped_syns") } else { 0 };
        assert_eq!(cost["case"], case);
        assert!(is_near(count("established_flows"), established), "{cost}");
        assert!(is_near(count("new_flows") + skipped, fresh), "{cost}");
        assert!(is_near(count("drained_flows"), drained), "{cost}");
        assert!(cost["nanoseconds"].is_f64() && cost["ratio"].is_f64(), "{cost}");
    }
    Refusal::of(&mut lab().command("bench costs --case nothing")).says(2, "short flows");
}

#[test]
fn the_daemon_is_measured_with_all_its_backends_in_use() {
    let report = bench("daemon --services 5 --backends 4 --check syn --duration 200ms");
    assert!(
        ["start_seconds", "change_milliseconds", "memory_mebibytes"]
            .iter()
            .all(|key| report[key].as_f64() > Some(0.0))
    );
}

#[test]
fn flow_sync_is_measured_on_records_that_all_arrive() {
    let report = bench("sync --flows 2000 --rate 2000 --duration 500ms");
    let (steady, new) = (&report["steady"], &report["new_nat_flows"]);
    assert!(steady["records"] == 0 && steady["established_ratio"].is_f64(), "{report}");
    assert!([0, 1].iter().all(|&it| report["snapshots"][it]["flows"] == 2000), "{report}");
    assert_eq!([&new["flows"], &new["records_at_peer"], &new["overflows"]], [1000, 1000, 0], "{report}");
}

#[test]
fn sending_has_no_default_target_and_no_unbounded_run() {
    let (lab, target) = (lab(), "--iface lo --vip 203.0.113.10:9/udp --dst-mac 02:00:00:00:00:02");
    let refusal = |flags: &str| Refusal::of(&mut lab.command(&format!("bench {flags}")));
    refusal("send --iface lo").says(2, "--dst-mac");
    refusal(&format!("send {target} --duration 1h")).says(2, "out of range");
    refusal(&format!("send {}", target.replace("/udp", ""))).says(2, "pktgen sends UDP");
}

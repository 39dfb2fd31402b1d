//! What scripts rely on: names, lists, `changed` and errors as JSON.

use lb_tests::{Bench, Family, Fleet, SMALL, Signal, eventually, pool};
use serde_json::{Value, json};

fn a_name_works_wherever_an_address_does(family: Family) {
    let mut bench = Bench::new(family, 3);
    let [first, second, third] = [0, 1, 2].map(|it| bench.address(it));
    bench.configure(&format!("backends = [{{ address = '{first}', name = 'web1' }}, '{second}']"));
    bench.start();
    bench.lb(&format!("backend add {second} --name web2"));
    bench.lb(&format!("backend add {third} --name web3 --weight 2"));
    bench.refusal(&format!("backend add {third} --name web1")).says(1, &first.to_string());
    bench.refusal("backend drain web9").says(1, "web9");
    bench.await_backend(2, |it| it.slots > 0);
    let crowd = bench.crowd(60);
    bench.stop(Signal::SIGKILL);
    bench.start();
    bench.lb("reload");

    let flows = bench.lb("flows --backend web3 --json");
    assert_eq!(flows.matches(r#""backend_name":"web3""#).count(), crowd.spread(3)[2]);
    let client = crowd.0[0].stream.local_addr().unwrap();
    let explained = bench.json(&format!("explain {client} web"));
    assert_eq!(explained["backend_name"], format!("web{}", crowd.0[0].backend + 1));
    assert!(bench.lb("config export").contains(r#"name = "web3""#) && bench.lb("status").contains("web2"));
    bench.lb("backend weight web2 5");
    bench.lb("backend drain web1");
    let listed = bench.lb("backend list");
    let lines: Vec<Vec<_>> = listed.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(lines[1][..7], ["web", &first.to_string(), "web1", "draining", "up", "1", "0.0%"]);
    assert_eq!((lines.len(), lines[2][5], lines[2][6]), (4, "5", "71.4%"));
    assert!(
        bench
            .lb("service list")
            .lines()
            .nth(1)
            .unwrap()
            .split_whitespace()
            .skip(2)
            .eq(["l2", "serving", "2/3", "60"])
    );
    bench.lb("backend enable web1 --wait --timeout 30s");
    bench.lb("backend remove web3 --force");
    let names: Vec<_> =
        bench.json("backend list").as_array().unwrap().iter().map(|it| it["name"].clone()).collect();
    assert_eq!(
        (json!(names), &bench.json("service list")[0]["name"]),
        (json!(["web1", "web2"]), &json!("web"))
    );
}

#[test]
fn a_name_works_wherever_an_ipv4_address_does() {
    a_name_works_wherever_an_address_does(Family::V4);
}

#[test]
fn a_name_works_wherever_an_ipv6_address_does() {
    a_name_works_wherever_an_address_does(Family::V6);
}

const CHANGES: [&str; 12] = [
    "backend add 10.0.1.3",
    "backend add 10.0.1.3 --weight 4",
    "backend add 10.0.1.3 --name web3",
    "backend weight web3 2",
    "backend drain web3",
    "backend drain web3 --deadline 1h",
    "backend enable web3",
    "backend remove 10.0.1.3",
    "service add dns 203.0.113.53:53/udp",
    "service remove dns",
    "deny add 192.0.2.0/24",
    "deny remove 192.0.2.0/24",
];

#[track_caller]
fn changes_once(command: &str, run: impl Fn(&str) -> Value) {
    assert_eq!([(); 2].map(|()| run(command)["changed"].take()), [true, false], "{command}");
}

#[test]
fn each_change_says_whether_it_changed_anything() {
    let bench = Bench::serving(Family::V4, 3, 2, "");
    for command in CHANGES.into_iter().chain(["node drain", "node enable"]) {
        changes_once(command, |it| bench.json(it));
    }
    bench.configure(&pool(Family::V4, 0..3));
    assert_eq!(bench.json("reload --dry-run")["changed"], true);
    changes_once("reload", |it| bench.json(it));
    assert_eq!(bench.json("node drain --dry-run")["changed"], true);
    let events = bench.lb("events --backend web3");
    assert!(events.contains("10.0.1.3 (web3): enabled") && !events.contains("already enabled"), "{events}");
    bench.lb("deny add 192.0.2.1");
    assert!(bench.lb("deny add 192.0.2.1 192.0.2.2").contains("already"));
    let events = bench.lb("events");
    assert!(events.contains("192.0.2.2") && !events.contains("already denied"), "{events}");
    (1..3).for_each(|last| _ = bench.lb(&format!("backend weight 10.0.1.{last} 0")));
    assert!(bench.json("backend weight 10.0.1.3 0")["warnings"].to_string().contains("no usable backend"));
    assert!(
        bench.lb("events").lines().last().unwrap().contains("not serving"),
        "an effect follows its cause"
    );
}

#[test]
fn so_does_each_change_in_a_fleet_and_every_node_learns_who_made_it() {
    let fleet = Fleet::serving(Family::V4, 3, 2, &pool(Family::V4, 0..2));
    let etcd = format!("--etcd {}", fleet.etcd.urls().join(","));
    for flags in ["", &etcd] {
        CHANGES
            .iter()
            .for_each(|command| changes_once(command, |it| fleet.json(0, &format!("{it} {flags}"))));
        assert_eq!(fleet.json(0, &format!("config push services.toml {flags}"))["changed"], false);
    }
    let mut crowd = fleet.crowd(60);
    fleet.lb(2, &format!("backend drain 10.0.1.1 --deadline 1s --wait --timeout 40s {etcd}"));
    let held = crowd.spread(1)[0];
    assert_eq!(crowd.count_broken(), held);
    eventually("the event", || {
        let events = fleet.lb(1, "events --kind change");
        events
            .lines()
            .last()
            .is_some_and(|it| it.contains("10.0.1.1") && it.contains('@') && it.ends_with("through etcd)"))
    });
}

#[test]
fn with_json_a_failure_is_one_object_on_stdout() {
    let mut bench = Bench::serving(Family::V4, 2, 2, "");
    let _crowd = bench.crowd(20);
    let failure = |bench: &Bench, arguments: &str, code: i32| -> Value {
        let output = bench.balancer.command(&format!("{arguments} --json")).output().unwrap();
        let error: Value =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{arguments}: {output:?}"));
        assert!(
            error["error"].is_string() && error["help"].is_string() && error.get("cause").is_some(),
            "{error}"
        );
        assert_eq!(output.status.code(), Some(code), "{arguments}");
        error
    };
    for (arguments, code) in [
        ("backend drain 10.9.9.9", 1),
        ("backend remove 10.0.1.1", 1),
        ("backend weight 10.0.1.1 heavy", 2),
        ("backend frobnicate", 2),
        ("flows --service none", 1),
        ("flows kill", 2),
        ("explain 192.0.2.1:1 none", 1),
        ("config check missing.toml", 1),
        ("run --config missing.toml", 1),
    ] {
        failure(&bench, arguments, code);
    }
    assert_eq!(failure(&bench, "backend drain 10.0.1.1 --wait --timeout 1s", 3)["changed"], true);
    bench.stop(Signal::SIGTERM);
    assert_eq!(failure(&bench, "status", 1)["kind"], "no_daemon");
}

#[test]
fn a_name_and_a_deadline_stay_with_the_backend_that_they_were_meant_for() {
    let mut bench = Bench::new(Family::V4, 3);
    let service = |name: &str, ports: &[u16], web1: u8| {
        let vips: Vec<_> = ports.iter().map(|port| format!("203.0.113.10:{port}")).collect();
        let backends = format!("[{{ address = '10.0.1.{web1}', name = 'web1' }}, '10.0.1.2']");
        format!("[[service]]\nname = '{name}'\nvip = {vips:?}\ncheck = 'none'\nbackends = {backends}\n")
    };
    bench.write_config(&format!("{SMALL}{}{}", service("web", &[80], 1), service("other", &[81], 1)));
    bench.start();
    let mut crowd = bench.crowd(40);
    bench.lb("backend drain 10.0.1.2 --service other --deadline 0s");
    // The service `web` takes the other's VIP over, and the name goes to another address.
    bench.write_config(&format!("{SMALL}{}", service("web", &[80, 81], 3)));
    bench.lb("reload");
    assert_eq!((bench.backend(1).deadline_seconds, bench.backend(0).name), (None, None));
    assert_eq!(
        (bench.json("flows kill --backend web1")["killed"].take(), crowd.count_broken()),
        (json!(0), 0)
    );

    bench.lb("service add other 203.0.113.10:82");
    bench.lb("backend add 10.0.1.2 --service other --name web1");
    bench.refusal("backend drain web1").says(2, "2 services fit");
    bench.lb("backend remove web1 --service other --force");
    bench.lb("backend add 10.0.1.3 --service other --name web1");
    let waited = bench.balancer.command("backend drain web1 --force --wait --timeout 30s").output().unwrap();
    let said = String::from_utf8_lossy(&waited.stderr);
    assert!(said.contains("service web: drained") && said.contains("service other: drained"), "{said}");
    bench.lb("service remove other");

    bench.lb("backend add 10.0.1.9");
    bench.lb("backend drain 10.0.1.9 --deadline 1h");
    bench.lb("backend remove 10.0.1.9");
    assert!(!bench.lb("status").contains("10.0.1.9"));
}

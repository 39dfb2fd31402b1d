//! What the commands print, and which services they touch.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use lb_tests::{BackendState, Bench, Family, Signal};
use serde_json::json;

#[test]
fn the_first_minute_works_as_written() {
    let mut bench = Bench::new(Family::V4, 3);
    bench.daemon = Some(
        bench
            .balancer
            .run("--iface eth0 --vip 203.0.113.10:80 --backend 10.0.1.1 --backend 10.0.1.2")
            .unwrap(),
    );
    assert_eq!(bench.lb("backend add 10.0.1.3"), "service default, backend 10.0.1.3: added, with weight 1\n");
    bench.lb("backend drain 10.0.1.1 --wait");
    let crowd = bench.crowd(30);
    let mut status = bench.json("status");
    assert_eq!(
        (&status["interfaces"][0]["name"], &status["interfaces"][0]["xdp_mode"]),
        (&json!("eth0"), &json!("native"))
    );
    assert_eq!(
        status["interfaces"][0]["program_id"],
        bench.balancer.host.link("eth0").unwrap().xdp.unwrap().program_id
    );
    assert_eq!(status["drops"]["no_backend"], 0);
    let service = status["services"][0].take();
    assert_eq!((&service["name"], &service["vips"]), (&json!("default"), &json!(["203.0.113.10:80/tcp"])));
    assert_eq!(service["table_digest"], bench.json("table")["digest"]);
    let expected = [
        json!({ "address": "10.0.1.1", "state": "draining", "reason": "draining", "slots": 0, "packets": 0, "bytes": 0 }),
        json!({ "port": null, "weight": 1, "state": "active", "health": "up", "reason": null, "flows": crowd.spread(3)[1], "idle_flows": 0 }),
    ];
    for (backend, fields) in expected.iter().enumerate() {
        fields
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(key, value)| assert_eq!(service["backends"][backend].get(key), Some(value), "{key}"));
    }
    assert!(service["backends"][1]["bytes"].as_u64() > service["backends"][1]["packets"].as_u64());
    bench.stop(Signal::SIGINT);
    assert_eq!(bench.traces(), [false; 3]);
}

#[test]
fn verbs_pick_services_as_documented() {
    let mut bench = Bench::new(Family::V4, 2);
    bench.write_config(lb_tests::SMALL);
    bench.start();
    bench.refusal("backend add 10.0.1.1").says(1, "no service");
    for command in ["service add web 203.0.113.10:80", "service add dns 203.0.113.10:53/udp --algorithm ring"]
    {
        bench.lb(command);
        assert!(bench.lb(command).contains("already there"));
    }
    bench.refusal("service add other 203.0.113.10:80").says(1, "already in service web");
    bench.refusal("backend add 10.0.1.1").says(2, "--all-services");
    bench.lb("backend add 10.0.1.1 --all-services");
    bench.lb("backend add 10.0.1.2 --service 203.0.113.10:80");
    bench.lb("backend weight 10.0.1.2 3");
    assert_eq!(bench.takers(), [0, 1]);
    bench.refusal("backend weight 10.0.1.1 2").says(2, "--service");
    bench.refusal("backend drain 10.0.1.1").says(1, "last usable backend of service dns");
    let states =
        || bench.status().services.iter().map(|service| service.backends[0].state).collect::<Vec<_>>();
    assert_eq!(states(), [BackendState::Active; 2], "a refusal changes no service");
    assert_eq!(bench.json("backend drain 10.0.1.1 --force")["changes"].as_array().unwrap().len(), 2);
    assert_eq!(states(), [BackendState::Draining; 2]);
    bench.lb("backend enable 10.0.1.1 --wait --timeout 20s");
    bench.refusal("backend enable 10.0.1.9").says(1, "not in any service");
    bench.lb("backend remove 10.0.1.9");
    bench.lb("service remove web");
    bench.lb("service remove web");
    assert_eq!(bench.status().services.len(), 1);
}

#[test]
fn the_offline_table_is_the_one_in_the_kernel() {
    let bench = Bench::serving(Family::V6, 3, 3, "algorithm = 'ring'\nvnodes = 40");
    let table = bench.json("table");
    assert_eq!(table["slots"].as_array().unwrap().len(), 65_537);
    assert!(table == bench.json("table --config lb.toml"));
}

#[test]
fn the_api_refuses_nonsense_and_goes_on() {
    let bench = Bench::serving(Family::V4, 1, 1, "");
    let ask = |route: &str, body: &str| {
        let mut socket = UnixStream::connect(bench.balancer.file("lb.sock")).unwrap();
        write!(socket, "POST /v1/{route} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).ok();
        let mut response = String::new();
        socket.read_to_string(&mut response).ok();
        response
    };
    for (route, body, expected) in [
        ("backend/weight", r#"{"address": "10.0.1.1", "weight": 4}"#, "weight 1 -> 4"),
        ("backend/weight", r#"{"address": "10.0.1.1", "weight": 70000}"#, "400 Bad"),
        ("backend/add", r#"{"address": "10.0.1.2", "wieght": 1}"#, "unknown field"),
        ("backend/explode", "{}", "400 Bad"),
        ("service/add", r#"{"name": "x", "vips": []}"#, "has no VIP"),
        ("reload", &"[".repeat(100_000), "400 Bad"),
        ("reload", &" ".repeat(300_000), "limit of 256 KiB"),
        ("nothing", "", "404 Not"),
    ] {
        let response = ask(route, body);
        assert!(response.contains(expected), "{route}: {response}");
    }
    assert_eq!(bench.backend(0).weight.0, 4);
}

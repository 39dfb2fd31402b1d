//! Changes made by command, and the file that keeps them.

use std::fs;

use lb_tests::{Bench, Family, Signal, pool};

#[test]
fn changes_survive_a_reload_a_restart_and_a_reboot() {
    let mut bench = Bench::serving(Family::V4, 4, 3, "");
    for command in ["add 10.0.1.4 --weight 2", "drain 10.0.1.1", "weight 10.0.1.2 5", "remove 10.0.1.3"] {
        bench.lb(&format!("backend {command}"));
    }
    bench.lb("service add dns 203.0.113.10:53/udp");
    let exported = bench.lb("config export");
    assert!(bench.lb("reload").contains("backend 10.0.1.2: weight 5, not 1"));
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        bench.stop(signal);
        bench.start();
        assert_eq!((bench.lb("config export"), bench.takers()), (exported.clone(), vec![1, 3]));
    }
    bench.write_config(&exported);
    bench.lb("reload");
    assert_eq!(bench.lb("config export"), exported);
    assert_eq!(
        bench.json("status")["overrides"],
        serde_json::json!([{ "service": "web", "backend": "10.0.1.1", "change": "drained" }])
    );
    bench.configure(&pool(Family::V4, 0..3));
    bench.lb("backend weight 10.0.1.2 0");
    bench.lb("reload --reset");
    bench.await_backend(2, |it| it.slots > 0);
    assert_eq!(bench.takers(), [1, 2]);
}

#[test]
fn a_full_disk_refuses_the_change() {
    let mut bench = Bench::new(Family::V4, 2);
    bench.configure(&pool(Family::V4, 0..2));
    let script = format!(
        "mkdir state; mount -t tmpfs -o size=12k none state; exec {} run --config lb.toml",
        lb_tests::binary().display()
    );
    bench.daemon = Some(
        bench
            .balancer
            .start(bench.balancer.wrapper("unshare").args(["--mount", "sh", "-ec", &script]))
            .unwrap(),
    );
    bench.lb("backend weight 10.0.1.1 2");
    let daemon = bench.daemon.as_ref().unwrap().child.id();
    let filler = format!("/proc/{daemon}/cwd/state/filler");
    fs::write(&filler, [0; 4096]).unwrap();
    bench.refusal("backend drain 10.0.1.1").says(1, "No space left");
    assert_eq!(bench.takers(), [0, 1]);
    fs::remove_file(filler).unwrap();
    bench.lb("backend drain 10.0.1.1");
}

#[test]
fn a_damaged_or_newer_state_file_is_named_and_left_alone() {
    let mut bench = Bench::serving(Family::V4, 2, 2, "");
    bench.lb("backend drain 10.0.1.1");
    let (mut crowd, path) = (bench.crowd(10), bench.balancer.file("state/state.json"));
    bench.stop(Signal::SIGUSR2);
    let good = fs::read_to_string(&path).unwrap();
    for (text, words) in [
        (&good[..good.len() / 2], "state.json is damaged"),
        ("", "state.json is damaged"),
        (&good.replace("drain", "drian"), "state.json is damaged"),
        (&good.replace("\"version\": 1", "\"version\": 99"), "newer lb"),
    ] {
        fs::write(&path, text).unwrap();
        bench.refusal("run --config lb.toml").says(1, words);
        assert_eq!((fs::read_to_string(&path).unwrap().as_str(), crowd.count_broken()), (text, 0));
    }
}

#[test]
fn the_state_file_of_each_version_opens_whole() {
    let fixtures: Vec<_> =
        fs::read_dir("fixtures/state").unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!fixtures.is_empty());
    for fixture in fixtures {
        let mut bench = Bench::new(Family::V4, 0);
        fs::create_dir(bench.balancer.file("state")).unwrap();
        fs::copy(fixture.join("state.json"), bench.balancer.file("state/state.json")).unwrap();
        fs::copy(fixture.join("lb.toml"), bench.balancer.file("lb.toml")).unwrap();
        bench.start();
        assert_eq!(bench.lb("config export"), fs::read_to_string(fixture.join("in-force.toml")).unwrap());
    }
}

#[test]
fn a_state_file_that_is_larger_than_any_config_is_read_and_written() {
    let mut bench = Bench::serving(Family::V4, 2, 2, "");
    bench.lb("backend drain 10.0.1.1");
    bench.stop(Signal::SIGUSR2);
    let path = bench.balancer.file("state/state.json");
    let mut state: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    // Drains that wait for services and backends that have gone.
    let drain = |it| serde_json::json!({ "address": format!("fd00:1234:5678:9abc:1111:2222:3333:{it}"), "drain": true });
    for service in 0..500 {
        let backends: Vec<_> = (1000..1200).map(drain).collect();
        let gone = serde_json::json!({ "name": format!("s{service}"), "vips": [], "backends": backends });
        state["overrides"].as_array_mut().unwrap().push(gone);
    }
    fs::write(&path, format!("{state:#}")).unwrap();
    bench.start();
    bench.lb("backend weight 10.0.1.2 3");
    assert!(fs::metadata(&path).unwrap().len() > 8 << 20);
    assert_eq!(bench.takers(), [1]);
}

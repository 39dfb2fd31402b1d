//! `lb events`.

use std::fs;

use lb_tests::{Bench, Family, Health, Process, Signal, binary, eventually, pool};
use serde_json::Value;

const QUICK: &str = "check = { kind = 'tcp', interval = '100ms', timeout = '3s' }";

fn events(bench: &Bench, flags: &str) -> Vec<Value> {
    bench
        .lb(&format!("events --json {flags}"))
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn the_history_has_who_changed_what_and_why_backends_failed_through_restarts() {
    let mut bench = Bench::serving(Family::V6, 2, 2, QUICK);
    let followed = bench.balancer.file("followed");
    let follower = Process::start(&mut bench.balancer.command("events --follow"), &followed).unwrap();
    // As under sudo, where only the login id tells who it is. User 1 is `daemon`.
    let drain = format!(
        "echo 1 > /proc/self/loginuid; exec {} backend drain {}",
        binary().display(),
        bench.address(0)
    );
    assert!(bench.balancer.wrapper("sh").args(["-ec", &drain]).output().unwrap().status.success());
    bench.servers[1] = None;
    eventually("the loss of readiness", || !events(&bench, "--kind readiness").is_empty());
    eventually("it to be stored", || {
        fs::read_to_string(bench.balancer.file("state/events-health.jsonl")).unwrap().contains("readiness")
    });
    let before = events(&bench, "");
    bench.stop(Signal::SIGKILL);
    assert_eq!(events(&bench, ""), before, "with no daemon, they come from the state directory");
    bench.start_server(1);
    bench.start();
    bench.await_backend(1, |it| it.health == Health::Up);
    bench.configure(&(pool(Family::V6, 0..2) + QUICK + "\nslow_start = '5s'"));
    bench.daemon.as_ref().unwrap().signal(Signal::SIGHUP).unwrap();
    eventually("the follower", || follower.log().contains("(from signal)"));

    let all = events(&bench, "--service web --since 1h");
    assert!(all.starts_with(&before) && all.is_sorted_by_key(|it| it["id"].as_u64()));
    let of_kind = |kind: &str| -> Vec<_> { all.iter().filter(|it| it["kind"] == kind).collect() };
    let (change, failure) = (of_kind("change")[0], of_kind("health")[0]);
    assert_eq!(
        [&change["user"], &change["text"], &change["backend"]],
        ["daemon", "draining", &bench.address(0).to_string()]
    );
    assert!(
        change["time"].as_str().unwrap().ends_with('Z')
            && failure["text"].as_str().unwrap().contains("refused")
    );
    assert_eq!(of_kind("daemon").len(), 2);
    let restart = of_kind("daemon")[1];
    let later = events(&bench, &format!("--since {}", restart["time"].as_str().unwrap()));
    assert!(later.contains(restart) && !later.contains(change));
    bench.refusal("events --since yesterday").says(2, "a time in UTC");
    assert!(bench.lb("events").starts_with(&follower.log()), "{}", follower.log());
    assert!(events(&bench, "--service other").iter().all(|it| it["service"].is_null()));
}

#[test]
fn a_full_disk_costs_the_history_and_nothing_else() {
    let mut bench = Bench::new(Family::V4, 2);
    bench.configure(&(pool(Family::V4, 0..2) + QUICK));
    let script = format!(
        "mkdir state; mount -t tmpfs -o size=20m none state; exec {} run --config lb.toml",
        binary().display()
    );
    let mut command = bench.balancer.wrapper("unshare");
    bench.daemon = Some(bench.balancer.start(command.args(["--mount", "sh", "-ec", &script])).unwrap());
    let state = format!("/proc/{}/cwd/state", bench.daemon.as_ref().unwrap().child.id());
    let mut crowd = bench.crowd(40);
    fs::write(format!("{state}/filler"), vec![0; 20 << 20]).unwrap_err();

    bench.servers[0] = None;
    crowd.0.retain(|it| it.backend == 1);
    eventually("the warning", || bench.status().events_error.is_some());
    bench.await_backend(0, |it| it.slots == 0);
    assert_eq!(
        (bench.takers(), crowd.count_broken(), events(&bench, "--kind health").len()),
        (vec![1], 0, 1)
    );
    assert!(
        bench.refusal("doctor").message.contains("warning [events]") && bench.status().obstacle.is_none()
    );

    fs::remove_file(format!("{state}/filler")).unwrap();
    eventually("the history to catch up", || bench.status().events_error.is_none());
    assert!(fs::read_to_string(format!("{state}/events-health.jsonl")).unwrap().contains("10.0.1.1"));
}

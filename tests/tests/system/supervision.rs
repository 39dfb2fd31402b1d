//! What systemd and a log collector see.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use lb_tests::{Bench, Family, Health, Process, Signal, VIP, pool};

#[test]
fn readiness_waits_for_first_results_and_the_watchdog_is_fed() {
    let mut bench = Bench::new(Family::V4, 2);
    bench.site.backends[1].remove_address("lo", VIP.of(Family::V4)).unwrap();
    bench.configure(&pool(Family::V4, 0..2));
    let systemd = UnixDatagram::bind(bench.balancer.file("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut command = bench.balancer.wrapper("sh");
    command.args([
        "-c",
        &format!("WATCHDOG_PID=$$ exec {} run --config lb.toml --json", lb_tests::binary().display()),
    ]);
    command.env("NOTIFY_SOCKET", bench.balancer.file("notify")).env("WATCHDOG_USEC", "400000");
    bench.daemon = Some(Process::start(&mut command, &bench.balancer.file("log")).unwrap());
    let hear = |wanted: &str| {
        let mut buffer = [0; 256];
        while !systemd.recv(&mut buffer).map(|len| buffer[..len].starts_with(wanted.as_bytes())).unwrap() {}
    };
    hear("READY=1");
    assert_eq!((bench.log().matches("backend is").count(), bench.traces()), (2, [true; 3]));
    assert_eq!((bench.takers(), bench.backend(1).health), (vec![0], Health::Down));
    (0..20).for_each(|_| hear("WATCHDOG=1"));
    bench.daemon.as_ref().unwrap().signal(Signal::SIGTERM).unwrap();
    hear("STOPPING=1");
    assert!(bench.daemon.as_mut().unwrap().wait().unwrap().success());

    let lines: Vec<serde_json::Value> =
        bench.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let down = lines.iter().find(|line| line["message"] == "backend is down").unwrap();
    assert_eq!((&down["service"], &down["backend"]), (&"web".into(), &"10.0.1.2".into()));
}

#[test]
fn drops_are_logged_only_when_asked_for() {
    let mut bench = Bench::new(Family::V4, 0);
    bench.configure("");
    bench.daemon = Some(bench.balancer.run("--config lb.toml --log-drops").unwrap());
    let client = bench.site.client.clone();
    let send = || lb_tests::shell(&client, "bash -c 'echo > /dev/udp/203.0.113.10/80'");
    send();
    lb_tests::eventually("the drop to be logged", || bench.log().contains("dropped a packet: no_backend"));
    bench.stop(Signal::SIGUSR2);
    bench.start();
    send();
    lb_tests::eventually("the drop", || bench.status().drops["no_backend"] == 2);
    assert_eq!(bench.log().matches("dropped a packet").count(), 1);
}

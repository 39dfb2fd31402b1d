//! Nothing outside can stall the daemon, and no command waits for ever.

use std::io::Write;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::{Duration, Instant};

use lb_tests::{Bench, Family, Health, Process, Signal, eventually, pool, shell};

const QUICK: &str = "check = { kind = 'tcp', interval = '50ms' }\n";

/// Starts the daemon at the end of a shell line.
fn start_after(bench: &mut Bench, prelude: &str, redirection: &str) {
    bench.configure(&(pool(Family::V4, 0..2) + QUICK));
    let line = format!("{prelude} exec {} run --config lb.toml {redirection}", lb_tests::binary().display());
    let daemon =
        Process::start(bench.balancer.wrapper("sh").args(["-ec", &line]), &bench.balancer.file("log"));
    bench.daemon = Some(daemon.unwrap());
}

/// With a command that is killed if it hangs.
fn await_health(bench: &Bench, backend: usize, health: &str) {
    eventually(health, || {
        let mut command = bench.balancer.wrapper("timeout");
        let output = command.arg("5").arg(lb_tests::binary()).args(["status", "--json"]).output().unwrap();
        serde_json::from_slice::<serde_json::Value>(&output.stdout)
            .is_ok_and(|status| status["services"][0]["backends"][backend]["health"] == health)
    });
}

fn still_notices_a_dead_backend(bench: &mut Bench) {
    await_health(bench, 1, "up");
    bench.servers[1] = None;
    await_health(bench, 1, "down");
    assert_eq!(bench.takers(), [0]);
}

/// Kills the daemon before a failing test asks it for its status.
fn checking(mut bench: Bench, test: impl FnOnce(&mut Bench)) {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(&mut bench)));
    bench.daemon = None;
    if let Err(panic) = outcome {
        std::panic::resume_unwind(panic);
    }
}

#[test]
fn a_log_that_nobody_reads_stalls_nothing() {
    checking(Bench::new(Family::V4, 2), |bench| {
        start_after(bench, "mkfifo pipe; exec 3<>pipe; head -c 65536 /dev/zero >&3;", "2>&3");
        still_notices_a_dead_backend(bench);
        bench.stop(Signal::SIGUSR2);
    });
}

#[test]
fn a_supervisor_that_reads_nothing_stalls_nothing() {
    checking(Bench::new(Family::V4, 2), |bench| {
        let path = bench.balancer.file("notify");
        let _systemd = UnixDatagram::bind(&path).unwrap();
        let fill = || {
            let filler = UnixDatagram::unbound().unwrap();
            filler.set_nonblocking(true).unwrap();
            filler.send_to(b"x", &path).is_ok()
        };
        while fill() {}
        let variables =
            format!("export NOTIFY_SOCKET={} WATCHDOG_USEC=400000 WATCHDOG_PID=$$;", path.display());
        start_after(bench, &variables, "");
        still_notices_a_dead_backend(bench);
        bench.stop(Signal::SIGUSR2);
    });
}

#[test]
fn idle_api_connections_leave_descriptors_for_checks_and_commands() {
    checking(Bench::new(Family::V4, 2), |bench| {
        start_after(bench, "ulimit -n 600;", "");
        await_health(bench, 0, "up");
        let connect = |number: usize| {
            let mut stream = UnixStream::connect(bench.balancer.file("lb.sock")).unwrap();
            let sent = [
                "",
                "GET /v1/node HTTP/1.1\r\n\r\n",
                "POST /v1/reload HTTP/1.1\r\nContent-Length: 9\r\n\r\n{",
            ];
            stream.write_all(sent[number % 3].as_bytes()).unwrap();
            stream
        };
        let _idle: Vec<_> = (0..700).map(connect).collect();
        still_notices_a_dead_backend(bench);
        assert!(!bench.log().contains("cannot send"));
    });
}

#[test]
fn a_config_that_has_become_a_pipe_is_refused() {
    checking(Bench::serving(Family::V4, 1, 1, ""), |bench| {
        shell(
            &bench.balancer.host,
            &format!("cd {}; rm lb.toml; mkfifo lb.toml", bench.balancer.file("").display()),
        );
        bench.refusal("reload").says(1, "it is a pipe");
        assert_eq!(bench.backend(0).health, Health::Up);
    });
}

#[test]
fn commands_give_up_on_a_stopped_daemon() {
    checking(Bench::serving(Family::V4, 2, 2, ""), |bench| {
        let mut crowd = bench.crowd(20);
        let start = |arguments: &str, log: &str| {
            Process::start(&mut bench.balancer.command(arguments), &bench.balancer.file(log)).unwrap()
        };
        let mut trace = start("trace --client 192.0.2.1", "trace");
        eventually("the trace", || trace.log().contains("tracing"));
        let mut wait = start("backend drain 10.0.1.1 --wait --timeout 5s", "wait");
        eventually("the wait", || wait.log().contains("left"));
        let mut untimed = start("backend drain 10.0.1.1 --wait", "untimed");
        eventually("the other wait", || untimed.log().contains("left"));
        bench.daemon.as_ref().unwrap().signal(Signal::SIGSTOP).unwrap();
        let (began, mut status, mut reload) =
            (Instant::now(), start("status", "status"), start("reload", "reload"));
        bench.refusal("backend enable 10.0.1.2 --wait --timeout 1s").says(3, "has not answered");
        assert_eq!(wait.wait().unwrap().code(), Some(3));
        assert!(began.elapsed() < Duration::from_secs(15));
        for command in [&mut trace, &mut status, &mut reload, &mut untimed] {
            assert!(command.wait().unwrap().code() == Some(1) && command.log().contains("does not answer"));
        }
        // It would say this before a second try.
        assert!(!untimed.log().contains("is not answering"), "{}", untimed.log());
        assert!(status.log().contains("still forwards on eth0") && reload.log().contains("safe to repeat"));
        assert_eq!(crowd.count_broken(), 0);
        bench.daemon.as_ref().unwrap().signal(Signal::SIGCONT).unwrap();
        // It queues behind the commands that gave up.
        bench.lb("backend weight 10.0.1.2 2");
        assert!(!bench.log().contains("reloaded") && !bench.log().contains("already enabled"));
    });
}

#[test]
fn with_no_daemon_status_says_whether_packets_are_forwarded() {
    let mut bench = Bench::serving(Family::V6, 1, 1, "");
    bench.stop(Signal::SIGKILL);
    bench.refusal("status").says(1, "the data path still forwards on eth0");
    bench.lb("detach");
    bench.refusal("status").says(1, "nothing is forwarded");
}

//! Commands that must not act on what was true a moment ago.

use std::sync::atomic::{AtomicBool, Ordering};

use lb_tests::{
    Bench, Connection, Crowd, Etcd, Family, Health, Process, SMALL, Signal, VIP, eventually, pool,
};

/// Checks that are too rare to notice a stopped server by themselves.
const RARE: &str = "check = { kind = 'syn', interval = '1h' }";

/// Connections begin while the command runs, at rates that often leave the backend without flows at its first count.
fn removals_break_nothing(keys: &str, trials: usize) {
    let mut bench = Bench::new(Family::V4, 2);
    // A large table, whose scan takes long enough for flows to begin behind it.
    bench.write_config(&format!(
        "interfaces = ['eth0']\nmax_services = 4\n{}",
        bench.web(&(pool(Family::V4, 0..2) + keys))
    ));
    bench.start();
    for trial in 0..trials {
        let is_done = AtomicBool::new(false);
        let connect = || {
            let (mut crowd, mut gap) =
                (Crowd::default(), std::time::Duration::from_millis(1 + trial as u64 % 8));
            while !is_done.load(Ordering::Relaxed) {
                std::thread::sleep(gap);
                gap = gap.mul_f32(1.2);
                crowd.0.extend(Connection::open(VIP.at(Family::V4, 80), None));
            }
            Ok(crowd)
        };
        let (removal, mut crowd) = std::thread::scope(|scope| {
            let mut command = bench.balancer.command("backend remove 10.0.1.2");
            let connecting = scope.spawn(|| bench.site.client.enter(connect).unwrap());
            let removal = command.output().unwrap();
            is_done.store(true, Ordering::Relaxed);
            (removal, connecting.join().unwrap())
        });
        assert_eq!(crowd.count_broken(), 0, "{removal:?}");
        if !removal.status.success() {
            assert!(String::from_utf8_lossy(&removal.stderr).contains("live flow"), "{removal:?}");
            bench.await_backend(1, |it| it.slots > 0);
        }
        bench.lb("backend remove 10.0.1.2 --force");
        bench.lb("backend add 10.0.1.2");
    }
}

#[test]
fn an_unforced_removal_breaks_no_connection_that_begins_while_it_runs() {
    removals_break_nothing("", 24);
}

#[test]
fn an_unforced_removal_waits_for_a_slow_table() {
    removals_break_nothing("algorithm = 'ring'\nvnodes = 60000", 8);
}

fn an_enabled_backend_needs_a_new_result(bench: &mut Bench) {
    let (address, wait) = (bench.address(0), "--wait --timeout 300ms");
    bench.lb(&format!("backend drain {address} --wait"));
    bench.servers[0] = None;
    bench.refusal(&format!("backend enable {address} {wait}")).says(3, "gave up");
    assert_eq!((bench.backend(0).health, bench.takers()), (Health::Pending, vec![1]));
    bench.start_server(0);
    bench.lb(&format!("backend enable {address} --wait --timeout 30s"));
    assert_eq!(bench.takers(), [0, 1]);
}

#[test]
fn enable_takes_no_health_from_before_the_command() {
    let mut bench = Bench::serving(Family::V6, 2, 2, RARE);
    an_enabled_backend_needs_a_new_result(&mut bench);
    // One that was never drained keeps its flows until `fall` checks have failed.
    bench.servers[1] = None;
    bench.refusal(&format!("backend enable {} --wait --timeout 300ms", bench.address(1))).says(3, "gave up");
    assert!(bench.backend(1).slots > 0);
}

#[test]
fn enable_takes_no_health_from_before_the_command_in_a_fleet() {
    let mut bench = Bench::serving(Family::V4, 2, 2, RARE);
    let etcd = Etcd::start(&bench.site, 1, false);
    bench.lb(&format!("config push lb.toml --etcd {}", etcd.urls()[0]));
    bench.stop(Signal::SIGUSR2);
    bench.write_config(SMALL);
    bench.daemon = Some(bench.balancer.run(&format!("--config lb.toml --etcd {}", etcd.urls()[0])).unwrap());
    eventually("the node to be listed", || bench.lb("status --fleet").contains("(this)"));
    an_enabled_backend_needs_a_new_result(&mut bench);
}

#[test]
fn enable_takes_no_health_from_before_a_restart() {
    let mut bench = Bench::serving(Family::V4, 2, 2, RARE);
    bench.servers[0] = None;
    let mut command = bench.balancer.command("backend enable 10.0.1.1 --wait");
    let mut wait = Process::start(&mut command, &bench.balancer.file("wait")).unwrap();
    eventually("the wait", || wait.log().contains("health check") || wait.log().contains("failed"));
    bench.stop(Signal::SIGUSR2);
    bench.start();
    bench.await_backend(1, |it| !it.awaits_check);
    let stopped = bench.backend(0);
    assert!(stopped.awaits_check && stopped.slots > 0);
    bench.start_server(0);
    bench.lb("backend enable 10.0.1.1 --wait --timeout 30s");
    assert!(wait.wait().unwrap().success());
}

#[test]
fn a_wait_for_a_backend_that_has_left_the_file_says_so() {
    let bench = Bench::serving(Family::V4, 2, 2, "");
    bench.lb("backend drain 10.0.1.2");
    bench.configure(&pool(Family::V4, 0..1));
    bench.lb("reload");
    eventually("the backend to go", || bench.status().services[0].backends.len() == 1);
    bench.refusal("backend enable 10.0.1.2 --wait").says(1, "it is in no service");
}

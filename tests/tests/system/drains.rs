//! Drains that would end too soon, or never.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use lb_tests::{Bench, Datagrams, Family, Signal, VIP, eventually, pool, wait_for};

/// On the first backend. A process that another test is starting may hold the port's last listener for a moment.
fn listen(bench: &Bench, address: SocketAddr) -> TcpListener {
    let bind = || bench.site.backends[0].enter(|| Ok(TcpListener::bind(address).ok()));
    wait_for("the port", Duration::from_secs(10), bind).unwrap()
}

#[test]
fn a_half_closed_flow_gets_its_answer_from_a_backend_that_was_deleted() {
    let mut bench = Bench::new(Family::V6, 2);
    let vip = VIP.at(Family::V6, 80);
    bench.servers[0] = None;
    let listener = listen(&bench, vip);
    let keys = "check = 'none'\nclose_timeout = '1s'";
    bench.configure(&(pool(Family::V6, 0..1) + keys));
    bench.start();
    let mut client = bench.site.client.enter(|| Ok(TcpStream::connect(vip)?)).unwrap();
    let mut server = listener.accept().unwrap().0;
    client.shutdown(Shutdown::Write).unwrap();
    bench.configure(&(pool(Family::V6, 1..2) + keys));
    bench.lb("reload");
    let has_departed = |bench: &Bench| bench.status().services[0].departed.len() == 1;
    eventually("the backend to go", || has_departed(&bench));
    assert_eq!(bench.status().services[0].backends.len(), 1);
    bench.stop(Signal::SIGKILL);
    bench.start();
    eventually("it to go again", || has_departed(&bench));

    // More than fits a window, so the client's acknowledgements must get through.
    let (answer, mut heard) = (vec![7; 300_000], Vec::new());
    client.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    server.set_write_timeout(Some(Duration::from_secs(10))).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| server.write_all(&answer).and_then(|()| server.shutdown(Shutdown::Write)));
        client.read_to_end(&mut heard).unwrap();
    });
    assert!(heard == answer);
}

#[test]
fn a_steady_udp_sender_is_shown_to_hold_a_deleted_backend_until_drain_timeout() {
    let mut bench = Bench::serving(Family::V4, 2, 1, "check = 'none'");
    let sender = Datagrams::open(&bench.site.client, VIP.at(Family::V4, 80), 1).impatient();
    eventually("an answer", || sender.exchange(b"?") == [Some(0)]);
    bench.servers[0] = None;
    bench.configure(&(pool(Family::V4, 1..2) + "check = 'none'"));
    bench.lb("reload");
    assert_eq!(sender.exchange(b"?"), [None]);
    assert!(
        bench
            .lb("status")
            .contains("it keeps 1 UDP flow until the senders pause, even if its server is gone")
    );
    assert!(bench.lb("doctor").contains("lb backend remove 10.0.1.1 --service web --force"));

    bench.configure(&(pool(Family::V4, 1..2) + "check = 'none'\ndrain_timeout = '1s'"));
    bench.lb("reload");
    assert!(bench.lb("config export").contains("drain_timeout = \"1s\""));
    eventually("the flow to move", || sender.exchange(b"?") == [Some(1)]);
    eventually("the backend to go", || bench.status().services[0].backends.len() == 1);
}

fn drain_timeout_ends_the_flows(family: Family, mode: &str) {
    let keys = |timeout| format!("{}mode = '{mode}'\ndrain_timeout = '{timeout}'", pool(family, 0..2));
    let mut bench = Bench::new(family, 2);
    bench.configure(&keys("1h"));
    bench.start();
    let (mut crowd, drain) = (bench.crowd(30), format!("backend drain {}", bench.address(0)));
    bench.refusal(&format!("{drain} --wait --timeout 2s")).says(3, "live flows left");
    // Its clock runs through a restart.
    bench.stop(Signal::SIGKILL);
    bench.start();
    assert!(bench.backend(0).draining_seconds >= Some(1));
    assert_eq!(crowd.count_broken(), 0);

    bench.configure(&keys("2s"));
    bench.lb("reload");
    bench.lb(&format!("{drain} --wait --timeout 30s"));
    for connection in &mut crowd.0 {
        let expected = if connection.backend == 0 { Err(ErrorKind::ConnectionReset) } else { Ok(1) };
        assert_eq!(connection.exchange().map_err(|error| error.kind()), expected);
    }

    // The next drain has its own time.
    bench.configure(&keys("1h"));
    bench.lb(&format!("backend enable {} --wait --timeout 30s", bench.address(0)));
    let mut crowd = bench.crowd(30);
    bench.lb("reload");
    bench.lb(&drain);
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn drain_timeout_ends_the_flows_of_a_drained_backend() {
    drain_timeout_ends_the_flows(Family::V6, "l2");
}

#[test]
fn drain_timeout_ends_the_flows_of_a_drained_backend_in_nat() {
    drain_timeout_ends_the_flows(Family::V4, "fullnat");
}

/// A connection through NAT to the first backend, on which both ends wait. That backend's check goes to port 81.
struct Waiting {
    bench: Bench,
    ends: [TcpStream; 2],
    checked: Option<TcpListener>,
}

impl Waiting {
    fn configure(bench: &Bench, keys: &str) {
        let check = "check = { kind = 'tcp', port = 81, interval = '100ms', timeout = '3s' }";
        bench.configure(&format!("{}mode = 'fullnat'\n{check}\n{keys}", pool(bench.family, 0..1)));
    }

    fn new(family: Family, keys: &str) -> Self {
        let mut bench = Bench::new(family, 1);
        bench.servers[0] = None;
        let [listener, checked] = [80, 81].map(|port| listen(&bench, (bench.address(0), port).into()));
        Self::configure(&bench, keys);
        bench.start();
        bench.await_backend(0, |it| it.slots > 0);
        let mut client = bench.site.client.enter(|| Ok(TcpStream::connect(VIP.at(family, 80))?)).unwrap();
        let mut server = listener.accept().unwrap().0;
        server.write_all(b"hello").and_then(|()| client.read_exact(&mut [0; 5])).unwrap();
        client.write_all(b"work").and_then(|()| server.read_exact(&mut [0; 4])).unwrap();
        Self { bench, ends: [client, server], checked: Some(checked) }
    }

    #[track_caller]
    fn assert_reset(&mut self) {
        for end in &mut self.ends {
            end.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
            assert_eq!(end.read(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
        }
    }
}

#[test]
fn nat_resets_both_waiting_ends_when_the_backend_fails() {
    for family in Family::BOTH {
        let mut waiting = Waiting::new(family, "on_down = 'reset'");
        // The sequence numbers last through a restart, and through a resize.
        waiting.bench.stop(Signal::SIGKILL);
        let config = std::fs::read_to_string(waiting.bench.balancer.file("lb.toml")).unwrap();
        waiting.bench.write_config(&if family == Family::V4 {
            config.replace("20_000", "30_000")
        } else {
            config
        });
        waiting.bench.start();
        waiting.checked = None;
        waiting.assert_reset();
        assert_eq!(waiting.bench.status().drops["flow_reset"], 0, "the reset was not the daemon's own");
    }
}

#[test]
fn nat_resets_a_connection_that_was_silent_since_before_drain_timeout_was_set() {
    let mut waiting = Waiting::new(Family::V4, "");
    Waiting::configure(&waiting.bench, "drain_timeout = '1s'");
    waiting.bench.lb("reload");
    waiting.bench.lb("backend drain 10.0.1.1 --force --wait --timeout 30s");
    waiting.assert_reset();
}

#[test]
fn in_nat_a_half_closed_flow_counts_for_close_timeout_and_keeps_its_backend() {
    let Waiting { bench, ends: [mut client, mut server], checked: _checked } =
        Waiting::new(Family::V6, "close_timeout = '1s'");
    client.shutdown(Shutdown::Write).unwrap();
    bench.lb(&format!("backend drain {} --force --wait --timeout 30s", bench.address(0)));
    bench.lb(&format!("backend remove {}", bench.address(0)));
    assert_eq!(bench.status().services[0].departed.len(), 1);
    client.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    server.write_all(b"done").and_then(|()| client.read_exact(&mut [0; 4])).unwrap();
}

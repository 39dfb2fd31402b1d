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

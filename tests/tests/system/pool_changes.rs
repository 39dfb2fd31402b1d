//! Connections stay put when the pool changes.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use lb_tests::{BackendState, Bench, CLIENT, Connection, Family, Process, VIP, eventually};
use socket2::SockRef;

const BACKENDS: usize = 16;

/// A random add, drain, enable or reweight that leaves some backend usable.
pub fn random_change(bench: &Bench, rng: &mut Rng) -> String {
    let present = bench.status().services.remove(0).backends;
    let usable = present.iter().filter(|it| it.slots > 0).count();
    let one = &present[rng.usize(..present.len())];
    match (rng.u8(..4), one.state) {
        (0, _) if present.len() < bench.servers.len() => {
            format!("backend add {}", bench.address(present.len()))
        }
        (1 | 2, BackendState::Draining) => format!("backend enable {}", one.address),
        (1 | 2, BackendState::Active) if usable > 2 => format!("backend drain {}", one.address),
        _ => format!("backend weight {} {}", one.address, rng.u16(1..20)),
    }
}

fn connections_survive(family: Family, algorithm: &str) {
    let bench = Bench::serving(family, BACKENDS, 4, &format!("algorithm = '{algorithm}'"));
    let (mut crowd, mut rng, is_done) = (bench.crowd(1000), Rng::with_seed(1), AtomicBool::new(false));
    let short_connections = || {
        let numbers = (0..).take_while(|_| !is_done.load(Ordering::Relaxed));
        numbers
            .map(|_| Connection::open(VIP.at(family, 80), None)?.exchange())
            .collect::<Result<Vec<_>, _>>()
            .map_err(Into::into)
    };
    std::thread::scope(|scope| {
        let short = scope.spawn(|| bench.site.client.enter(short_connections));
        let change = |_| bench.balancer.lb(&random_change(&bench, &mut rng)).map(|_| crowd.count_broken());
        let broken: Result<Vec<_>, _> = (0..50).map(change).collect();
        is_done.store(true, Ordering::Relaxed);
        assert_eq!(broken.unwrap(), [0; 50]);
        assert!(short.join().unwrap().unwrap().len() > 100);
    });
}

#[test]
fn connections_survive_with_maglev_in_ipv4() {
    connections_survive(Family::V4, "maglev");
}

#[test]
fn connections_survive_with_maglev_in_ipv6() {
    connections_survive(Family::V6, "maglev");
}

#[test]
fn connections_survive_with_a_ring_in_ipv4() {
    connections_survive(Family::V4, "ring");
}

#[test]
fn connections_survive_with_a_ring_in_ipv6() {
    connections_survive(Family::V6, "ring");
}

#[test]
fn connections_break_without_tracking() {
    let bench = Bench::serving(Family::V4, BACKENDS, 4, "tracking = 'none'");
    let (mut crowd, mut rng) = (bench.crowd(1000), Rng::with_seed(1));
    let change = |_| {
        bench.lb(&random_change(&bench, &mut rng));
        crowd.count_broken()
    };
    assert!((0..50).map(change).sum::<usize>() > 500);
    bench.refusal("backend drain 10.0.1.1 --wait").says(1, "tracking = \"none\"");
}

#[test]
fn no_new_connection_reaches_a_drained_backend_from_a_reused_port() {
    let bench = Bench::serving(Family::V4, 3, 3, "");
    let backends = |rounds: u16| {
        let connect = |number: u16| {
            let connection = Connection::open(
                VIP.at(Family::V4, 80),
                Some(SocketAddr::new(CLIENT.0.into(), 20_000 + number % 1000)),
            )?;
            SockRef::from(&connection.stream).set_linger(Some(std::time::Duration::ZERO))?;
            Ok(connection.backend)
        };
        bench
            .site
            .client
            .enter(|| (0..rounds * 1000).map(connect).collect::<anyhow::Result<Vec<_>>>())
            .unwrap()
    };
    assert!(backends(1).contains(&0));
    bench.lb("backend drain 10.0.1.1");
    assert!(!backends(10).contains(&0));
}

#[test]
fn drain_wait_returns_when_the_last_live_flow_ends() {
    let bench = Bench::serving(Family::V4, 2, 2, "");
    let mut crowd = bench.crowd(40);
    let held = crowd.spread(2)[0];
    bench
        .refusal("backend drain 10.0.1.1 --wait --timeout 300ms")
        .says(3, &format!("{held} live flows left"));
    bench.refusal("backend remove 10.0.1.1").says(1, "live flows");
    let mut wait = Process::start(
        &mut bench.balancer.command("backend drain 10.0.1.1 --wait"),
        &bench.balancer.file("wait"),
    )
    .unwrap();
    eventually("the count", || wait.log().contains("live flows left"));
    assert_eq!((crowd.count_broken(), wait.child.try_wait().unwrap()), (0, None));
    crowd.0.retain(|connection| connection.backend != 0);
    assert!(wait.wait().unwrap().success());
    assert_eq!(bench.backend(0).flows, 0);
    bench.lb("backend remove 10.0.1.1");
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_forced_drain_of_the_last_backend_keeps_its_flows() {
    let bench = Bench::serving(Family::V6, 1, 1, "");
    let (mut crowd, drain) = (bench.crowd(20), format!("backend drain {}", bench.address(0)));
    bench.refusal(&drain).says(1, "last usable backend");
    bench.lb(&format!("{drain} --force"));
    assert_eq!((crowd.count_broken(), bench.backend(0).slots), (0, 0));
    let attempt = || {
        Ok(std::net::TcpStream::connect_timeout(
            &VIP.at(Family::V6, 80),
            std::time::Duration::from_millis(200),
        )?)
    };
    assert!(bench.site.client.enter(attempt).is_err());
    assert!(bench.status().drops["no_backend"] > 0);
}

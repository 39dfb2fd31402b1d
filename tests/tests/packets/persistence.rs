//! Clients that return to their backend.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use lb_common::backend::BackendId;
use lb_common::clock::Seconds;
use lb_common::entry::{Entry, State, Tag};
use lb_common::flow::Protocol;
use lb_common::persistence::ENTRIES;
use lb_tests::{Family, Signal, VIP, eventually};

use crate::build::{ACK, Ends, FIN, SYN};
use crate::picking::{backend, config, open};
use crate::rig::Rig;

const EVEN: [&str; 3] = ["weight = 1"; 3];

fn ends(address: &str, port: u16, to: u16) -> Ends {
    let from = SocketAddr::new(address.parse().unwrap(), port);
    Ends { from, to: VIP.at(if from.is_ipv4() { Family::V4 } else { Family::V6 }, to) }
}

fn remembered(rig: &Rig) -> Vec<u32> {
    rig.bench.status().services[0].backends.iter().map(|it| it.remembered_clients).collect()
}

#[test]
fn a_prefix_returns_on_every_port_until_its_backend_is_deleted() {
    let keys = "pick = 'round-robin'\npersistence = { timeout = '10m', ipv4_prefix = 24, ipv6_prefix = 64 }";
    let mut rig = Rig::new(0, &config(keys, &EVEN));
    let prefixes = ["100.64.1.", "2001:db8:aa:1::", "100.64.2.", "2001:db8:aa:2::"];
    let visit = |rig: &Rig, host: u16, port| {
        prefixes.map(|prefix| open(rig, ends(&format!("{prefix}{host}"), 40_000 + host, port)))
    };
    assert_eq!([visit(&rig, 1, 80), visit(&rig, 2, 443)], [[0, 1, 2, 0]; 2]);
    assert_eq!(rig.send(&ends("100.64.2.9", 5000, 443).udp(9)), backend(2));
    let explained = rig.bench.json("explain 100.64.2.77:9 203.0.113.10:80");
    assert!(
        explained["backend"] == "10.7.0.3" && explained["remembered_backend"] == "10.7.0.3",
        "{explained}"
    );

    rig.bench.lb("backend add 10.7.0.4");
    rig.bench.lb("backend drain 10.7.0.1");
    rig.bench.lb("backend weight 10.7.0.2 0");
    rig.bench.stop(Signal::SIGKILL);
    assert_eq!(visit(&rig, 3, 80), [0, 1, 2, 0]);
    rig.restart();
    rig.set_flooded(true);
    assert_eq!(visit(&rig, 4, 80), [0, 1, 2, 0]);
    rig.set_flooded(false);
    assert!((10..20).all(|net| open(&rig, ends(&format!("100.64.{net}.1"), 9, 80)) >= 2));
    assert_eq!(remembered(&rig), [2, 1, 6, 5]);

    rig.age(2000);
    rig.bench.refusal("backend drain 10.7.0.1 --wait --timeout 1ms").says(3, "2 remembered clients");
    rig.bench.lb("backend remove 10.7.0.1");
    let moved = visit(&rig, 5, 80);
    assert!(moved[0] >= 2 && moved[1..3] == [1, 2] && visit(&rig, 6, 443) == moved, "{moved:?}");
}

#[test]
fn the_timeout_runs_from_the_end_of_the_last_flow() {
    let rig = Rig::new(0, &config("pick = 'round-robin'\npersistence = '10m'\nidle_timeout = '1d'", &EVEN));
    let pass = |seconds| {
        rig.age(seconds);
        rig.age_clients(seconds);
        // The second sweep begins only once the first has been through the clients too.
        (0..2).for_each(|_| rig.await_sweep());
    };
    let (lasting, brief) = (ends("100.64.0.1", 9, 80), ends("2001:db8:aa::1", 9, 80));
    assert_eq!([open(&rig, lasting), open(&rig, brief)], [0, 1]);
    rig.send(&brief.tcp(FIN | ACK, 0));
    // A handshake that never finishes.
    rig.send(&ends("100.64.0.3", 9, 80).tcp(SYN, 0));
    pass(500);
    assert_eq!(remembered(&rig), [1, 1, 0]);
    rig.age_clients(200);
    rig.age(200);
    assert_eq!(remembered(&rig), [1, 0, 0]);
    rig.send(&lasting.tcp(FIN | ACK, 0));
    pass(200);
    rig.age_clients(300);
    rig.age(300);
    assert_eq!(remembered(&rig), [1, 0, 0]);
    rig.age_clients(110);
    rig.age(110);
    eventually("the client to be forgotten", || remembered(&rig) == [0, 0, 0]);
}

#[test]
fn a_flood_of_made_up_sources_pushes_out_no_real_client() {
    let mut rig = Rig::new(0, &config("pick = 'round-robin'\npersistence = '10m'", &EVEN));
    rig.bench.stop(Signal::SIGKILL);
    let real = |number: u32, port| ends(&format!("100.64.{}.{}", number / 256, number % 256), port, 80);
    let picks: Vec<_> = (0..2000).map(|number| open(&rig, real(number, 1))).collect();

    // As a flood leaves the table. Its entries outlast the real ones, as with a longer timeout for UDP.
    let clients = rig.clients();
    let words = &clients.all_words()[..ENTRIES];
    let is_real = |entry: Entry| entry.state() == State::Established;
    let deadline =
        words.iter().map(|it| Entry(it.load(Ordering::SeqCst))).find(|&it| is_real(it)).unwrap().deadline();
    let made_up = Entry::new(
        Tag::new(1, Protocol::Udp),
        BackendId::from_low_bits(0),
        State::HalfOpen,
        deadline.after(Seconds(60)),
    );
    for word in words {
        word.compare_exchange(0, made_up.0, Ordering::SeqCst, Ordering::SeqCst).ok();
    }
    for number in 10_000..30_000 {
        rig.forget_recent_syns();
        rig.send(&real(number, 1).tcp(SYN, 0));
    }
    let newcomer = open(&rig, real(5000, 1));
    assert!((2..9).all(|port| open(&rig, real(5000, port)) == newcomer));
    assert!((0..2000).rev().all(|number| open(&rig, real(number, 2)) == picks[number as usize]));
}

//! `affinity = "quic"`, with made-up packets. The system tests have real clients and servers.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use etherparse::Ipv4Header;
use lb_common::entry::{Entry, State};
use lb_common::persistence::ENTRIES;
use lb_tests::{Family, SMALL, Signal, VIP};
use lb_userspace::internal::dataplane::Mapped;

use crate::build::Ends;
use crate::inspect;
use crate::picking::{backend, client};
use crate::rig::{Fate, Rig, flow};

fn config(keys: &str, backends: &[&str]) -> String {
    let families = if keys.contains("nat'") { &Family::BOTH[..1] } else { &Family::BOTH };
    let vips: Vec<_> = families.iter().map(|&family| format!("{}/udp", VIP.at(family, 80))).collect();
    let table = |(index, keys)| format!("{{ address = '{}', {keys} }}", backend(index));
    let backends = backends.iter().enumerate().map(table).collect::<Vec<_>>().join(", ");
    format!(
        "{SMALL}[[service]]\nname = 'web'\nvip = {vips:?}\naffinity = 'quic'\ncheck = 'none'\n{keys}\nbackends = [{backends}]\n"
    )
}

const INITIAL: u8 = 0xc0;
const HANDSHAKE: u8 = 0xe0;

fn long(first_byte: u8, id: &[u8]) -> Vec<u8> {
    let token: &[u8] = if first_byte == INITIAL { &[0] } else { &[] };
    [&[first_byte, 0, 0, 0, 1, id.len() as u8], id, &[0], token, &[40], &[0xaa; 40]].concat()
}

/// The bytes after the id differ from packet to packet.
pub fn short(id: &[u8], number: u32) -> Vec<u8> {
    [&[0x41], id, &number.to_le_bytes().repeat(8)].concat()
}

/// Of 4 to 20 bytes.
pub fn server_id(number: u32) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number.into());
    (0..4 + number % 17).map(|_| rng.u8(..)).collect()
}

/// The backend, in a tunnel or in NAT.
#[track_caller]
pub fn send(rig: &Rig, ends: Ends, payload: &[u8]) -> IpAddr {
    let Fate::Sent(sent) = rig.run(&ends.datagram(payload).frame()) else { panic!("not forwarded") };
    // The backends have IPv4 addresses.
    Ipv4Header::from_slice(inspect::ethernet(&sent).payload).unwrap().0.destination.into()
}

#[track_caller]
pub fn connect(rig: &Rig, ends: Ends, id: &[u8]) -> IpAddr {
    let first = send(rig, ends, &long(INITIAL, b"made up!"));
    assert_eq!(send(rig, ends, &[long(INITIAL, id), long(HANDSHAKE, id)].concat()), first);
    assert_eq!(send(rig, ends, &short(id, 0)), first);
    first
}

fn a_learned_id_leads_to_its_backend(mode: &str, ends: fn(u32) -> Ends) {
    // On an emulated CPU, a restart can outlast UDP's default timeout.
    let mut rig = Rig::new(0, &config(&format!("mode = '{mode}'\nidle_timeout = '1h'"), &["weight = 1"; 4]));
    let backends: Vec<_> = (0..40).map(|number| connect(&rig, ends(number), &server_id(number))).collect();
    assert_eq!(backends.iter().collect::<BTreeSet<_>>().len(), 4);
    let rebind = |rig: &Rig, round: u32| -> Vec<_> {
        (0..40)
            .map(|number| send(rig, ends(1000 * round + number), &short(&server_id(number), round)))
            .collect()
    };
    assert_eq!(rebind(&rig, 1), backends);
    rig.bench.lb("backend drain 10.7.0.1");
    rig.bench.lb("backend add 10.7.0.5");
    rig.await_sweep();
    assert_eq!(rebind(&rig, 2), backends);
    rig.bench.stop(Signal::SIGKILL);
    assert_eq!(rebind(&rig, 3), backends);
    rig.restart();
    assert!((100..140).all(|number| send(&rig, ends(number), &short(&server_id(number), 0)) != backend(0)));
    let quic = rig.bench.status().quic.unwrap();
    assert!(
        quic.learned_ids >= 40 && (quic.routed, quic.unknown, quic.unlearned) == (120, 40, 0),
        "{quic:?}"
    );

    rig.bench.lb("backend remove 10.7.0.1 --force");
    assert!(rebind(&rig, 4).iter().zip(&backends).all(|(now, &was)| (*now == was) == (was != backend(0))));
}

#[test]
fn a_learned_id_of_any_length_leads_to_its_backend_through_a_drain_and_a_crash() {
    a_learned_id_leads_to_its_backend("ipip", client);
}

#[test]
fn so_it_does_in_nat() {
    a_learned_id_leads_to_its_backend("fullnat", |number| flow(Family::V4, 80, number));
}

#[test]
fn a_flood_of_handshakes_pushes_out_no_live_id_and_takes_over_none() {
    let rig = Rig::new(0, &config("mode = 'ipip'", &["weight = 1"; 4]));
    let id = |number| server_id(17 * number + 4);
    let backends: Vec<_> = (0..100).map(|number| connect(&rig, client(number), &id(number))).collect();
    // Others claim each id; and a few, its first bytes or more than it.
    for number in 0..100 {
        connect(&rig, client(1000 + number), &id(number));
    }
    for number in 0..5 {
        connect(&rig, client(2000 + number), &id(number)[..4]);
        connect(&rig, client(2500 + number), &short(&id(number), 1)[1..10]);
    }
    // As a flood leaves the table.
    let ids = Mapped::<Entry>::open(&rig.bench.balancer.pin_dir().join("lb_quic_ids"), None).unwrap();
    let mut entries = ids.all_words()[..ENTRIES].iter().map(|word| Entry(word.load(Ordering::SeqCst)));
    let live = entries.find(|entry| entry.state() == State::Established).unwrap();
    ids.all_words()[..ENTRIES]
        .iter()
        .for_each(|word| _ = word.compare_exchange(0, live.0, Ordering::SeqCst, Ordering::SeqCst));
    (3000..5000).for_each(|number| _ = connect(&rig, client(number), &id(number)));

    assert!(
        (0..100)
            .all(|number| send(&rig, client(9000 + number), &short(&id(number), 1))
                == backends[number as usize])
    );
    assert!(rig.bench.status().quic.unwrap().unlearned >= 2000);
}

/// The id `07c4605e4504cc4f` is the plaintext test vector in appendix B.1 of draft-ietf-quic-load-balancers.
#[test]
fn quic_lb_routes_by_the_server_id_with_no_state() {
    const VECTOR: [u8; 8] = [0x07, 0xc4, 0x60, 0x5e, 0x45, 0x04, 0xcc, 0x4f];
    let layout = "mode = 'ipip'\nquic_lb = { config_id = 0, server_id_length = 3, nonce_length = 4 }";
    let servers = ["server_id = 1", "server_id = 'c4605e'", "server_id = '000003'", "server_id = 4"];
    let rig = Rig::new(0, &config(layout, &servers));
    for (round, tracking) in (0..).zip(["flows", "none"]) {
        rig.bench.write_config(&config(&format!("{layout}\ntracking = '{tracking}'"), &servers));
        rig.bench.lb("reload");
        let spread = |first: u32, payload: &[u8]| -> BTreeSet<_> {
            (0..40).map(|number| send(&rig, client(1000 * round + 100 * first + number), payload)).collect()
        };
        // Envoy adds a worker's number.
        let longer = [&VECTOR[..], &[9]].concat();
        for (index, payload) in
            (0..).zip([short(&VECTOR, 0), long(HANDSHAKE, &longer), long(INITIAL, &VECTOR)])
        {
            assert_eq!(spread(index, &payload), [backend(1)].into(), "{tracking}, {index}");
        }
        rig.bench.lb("backend drain 10.7.0.3");
        assert_eq!(spread(3, &short(&[7, 0, 0, 3, 1, 2, 3, 4], 0)), [backend(2)].into());
        assert!(!spread(4, &long(INITIAL, &[7, 0, 0, 3, 1, 2, 3, 4])).contains(&backend(2)));
        rig.bench.lb("backend enable 10.7.0.3");

        let before = rig.bench.status().quic.unwrap().unknown;
        let (other_config, other_server) = ([&[0x27], &VECTOR[1..]].concat(), [7, 0, 0, 9, 1, 2, 3, 4]);
        assert!(
            spread(5, &short(&other_config, 0)).len() > 2 && spread(6, &short(&other_server, 0)).len() > 2
        );
        assert_eq!(rig.bench.status().quic.unwrap().unknown - before, 80);
    }
}

#[test]
fn arbitrary_datagrams_are_forwarded_unchanged_and_stay_with_their_flow() {
    let rig = Rig::new(0, &config("mode = 'ipip'", &["weight = 1"; 4]));
    for seed in 0..500 {
        let mut rng = fastrand::Rng::with_seed(seed.into());
        let mut datagram = || {
            let mut bytes =
                [long(INITIAL, &server_id(rng.u32(..))), long(HANDSHAKE, &server_id(rng.u32(..)))].concat();
            (0..rng.u8(..9)).for_each(|_| bytes[rng.usize(..100)] = rng.u8(..));
            bytes.truncate(rng.usize(..150));
            client(seed).datagram(&bytes)
        };
        let backends: BTreeSet<_> = (0..6).map(|_| rig.send(&datagram())).collect();
        assert_eq!(backends.len(), 1, "seed {seed}");
    }
}

#[test]
fn a_further_id_is_learned_at_once_and_a_known_one_is_not_charged() {
    let rig = Rig::new(0, &config("mode = 'ipip'\nclient_rate = 1", &["weight = 1"; 4]));
    // Each client has one address, and seven ports.
    for first in (0..140).step_by(14) {
        let ends = |port: u32| flow(Family::V4, 80, first + port);
        let (id, further) = (server_id(17 * first), server_id(17 * first + 17));
        let backend = connect(&rig, ends(0), &id);
        send(&rig, ends(0), &short(&further, 0));
        assert!((1..7).all(|port| send(&rig, ends(port), &short(&further, port)) == backend));
    }
    let opening = |port: u32| {
        rig.run_counted(&flow(Family::V4, 80, 700 + port).datagram(&long(INITIAL, b"made up!")).frame()).1
    };
    assert!((0..7).any(|port| opening(port) == Some("rate_limited")));
}

#[test]
fn one_flow_cannot_fill_the_table() {
    let (rig, began) = (Rig::new(0, &config("mode = 'ipip'", &["weight = 1"])), std::time::Instant::now());
    (0..2000).for_each(|number| _ = send(&rig, client(0), &long(HANDSHAKE, &server_id(number))));
    let ids = Mapped::<Entry>::open(&rig.bench.balancer.pin_dir().join("lb_quic_ids"), None).unwrap();
    let states = ids.all_words()[..ENTRIES].iter().map(|word| Entry(word.load(Ordering::SeqCst)).state());
    let established = states.filter(|&state| state == State::Established).count() as u64;
    assert!((3..=4 + began.elapsed().as_secs()).contains(&established), "{established}");
}

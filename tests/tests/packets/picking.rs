//! Services that pick their backends by turns, by load or by rank.

use std::net::IpAddr;

use etherparse::TcpHeader;
use lb_tests::{Family, SMALL, Signal, VIP, eventually};

use crate::build::{ACK, Ends, FIN, SENDER_MAC, SYN};
use crate::inspect;
use crate::rig::{Fate, Rig, far, flow};

/// One IPIP service on ports 80 and 443 of both VIPs. Each backend is given by its keys beside the address.
pub fn config(keys: &str, backends: &[&str]) -> String {
    let protocols: &[_] = if keys.contains("'packet'") { &["udp"] } else { &["tcp", "udp"] };
    let ports = Family::BOTH.into_iter().flat_map(|family| [80, 443].map(|port| VIP.at(family, port)));
    let vips: Vec<_> = ports.flat_map(|vip| protocols.iter().map(move |it| format!("{vip}/{it}"))).collect();
    let table = |(index, keys)| format!("{{ address = '{}', {keys} }}", backend(index));
    let backends: Vec<_> = backends.iter().enumerate().map(table).collect();
    format!(
        "{SMALL}[[service]]\nname = 'web'\nvip = {vips:?}\nmode = 'ipip'\ncheck = 'none'\n{keys}\nbackends = [{}]\n",
        backends.join(", ")
    )
}

pub fn backend(index: usize) -> IpAddr {
    far(Family::V4, index as u16)
}

/// The families take turns.
pub fn client(number: u32) -> Ends {
    flow(Family::BOTH[number as usize % 2], 80, number)
}

/// The index of the backend that gets the handshake.
#[track_caller]
pub fn open(rig: &Rig, ends: Ends) -> usize {
    let first = rig.send(&ends.tcp(SYN, 0));
    assert_eq!(rig.send(&ends.tcp(ACK, 0)), first);
    (0..1000).position(|index| backend(index) == first).unwrap()
}

fn spread<const N: usize>(picks: &[usize]) -> [usize; N] {
    std::array::from_fn(|index| picks.iter().filter(|&&it| it == index).count())
}

#[test]
fn round_robin_is_exact_and_its_flows_stay_through_every_change() {
    let weights = ["weight = 10", "weight = 2", "weight = 4"];
    let mut rig = Rig::new(0, &config("pick = 'round-robin'", &weights));
    let picks: Vec<_> = (0..40).map(|number| open(&rig, client(number))).collect();
    assert!(picks.windows(8).all(|round| spread(round) == [5, 1, 2]), "{picks:?}");
    let stay = |rig: &Rig| {
        for (number, &pick) in (0..).zip(&picks) {
            assert_eq!(rig.send(&client(number).tcp(ACK, 9)), backend(pick));
            assert_eq!(rig.send(&client(number).extended_ack()), backend(pick));
        }
    };
    rig.age(60);
    assert_eq!(rig.send(&client(0).tcp(SYN, 0)), backend(picks[0]), "a stray SYN moves no flow");
    let datagrams = [100, 100, 100].map(|number| rig.send(&client(number).udp(9)));
    assert_eq!(datagrams, [datagrams[0]; 3]);

    rig.bench.lb("backend drain 10.7.0.1");
    assert_eq!(spread(&(200..206).map(|number| open(&rig, client(number))).collect::<Vec<_>>()), [0, 2, 4]);
    rig.bench.stop(Signal::SIGKILL);
    stay(&rig);
    assert_eq!(spread(&(300..303).map(|number| open(&rig, client(number))).collect::<Vec<_>>()), [0, 1, 2]);
    rig.restart();
    rig.bench.write_config(&config("", &weights));
    rig.await_sweep();
    assert!(!rig.bench.balancer.pin_dir().join("lb_picks").exists());
    stay(&rig);
}

#[test]
fn a_flood_goes_by_the_lookup_table() {
    let rig = Rig::new(0, &config("pick = 'first'", &["weight = 1", "weight = 2"]));
    assert!((0..30).all(|number| open(&rig, client(number)) == 1));
    rig.set_flooded(true);
    let picks: Vec<_> = (100..160).map(|number| open(&rig, client(number))).collect();
    assert!(picks.contains(&0) && rig.cpus.totals().skipped_syns == 60, "{picks:?}");
}

#[test]
fn least_flows_spreads_a_burst_by_weight_and_fills_a_gap_at_once() {
    let mut rig = Rig::new(0, &config("pick = 'least-flows'", &["weight = 1", "weight = 3", "weight = 1"]));
    // Without the daemon, which corrects the counts every second.
    rig.bench.stop(Signal::SIGKILL);
    let picks: Vec<_> = (0..50).map(|number| open(&rig, client(number))).collect();
    assert_eq!(spread(&picks), [10, 30, 10]);
    for (number, _) in (0..).zip(&picks).filter(|(_, pick)| **pick == 2) {
        rig.send(&client(number).tcp(FIN | ACK, 0));
    }
    assert!((100..110).all(|number| open(&rig, client(number)) == 2));
}

#[test]
fn a_full_backend_is_passed_over_and_a_full_pool_rejects() {
    let limits = ["max_flows = 2", "max_flows = 5, weight = 2", "max_flows = 3"];
    let mut rig = Rig::new(0, &config("pick = 'first'\nwhen_all_down = 'reject'", &limits));
    let mut first = 0;
    for pick in ["first", "hash", "round-robin", "least-flows"] {
        rig.bench.write_config(&config(&format!("pick = '{pick}'\nwhen_all_down = 'reject'"), &limits));
        rig.age(2000);
        rig.await_sweep();
        // A count that runs meanwhile may take a flow for two, until the next.
        let open = |number| {
            eventually("room", || rig.run_counted(&client(number).tcp(SYN, 0).frame()).1.is_none());
            open(&rig, client(number))
        };
        let picks: Vec<_> = (first..first + 10).map(open).collect();
        assert_eq!(spread(&picks), [2, 5, 3], "{pick}");
        assert!(pick != "first" || picks[..2] == [1, 1], "{picks:?}");
        first += 10;
    }

    for ends in [client(100), client(101)] {
        let (Fate::Sent(sent), Some("backends_full")) = rig.run_counted(&ends.tcp(SYN, 0).frame()) else {
            panic!()
        };
        let reset = TcpHeader::from_slice(&inspect::reply(&sent).payload).unwrap().0;
        assert!(reset.rst && reset.ack && reset.acknowledgment_number == 2, "{reset:?}");
        let (Fate::Sent(sent), Some("backends_full")) = rig.run_counted(&ends.udp(9).frame()) else {
            panic!()
        };
        assert_eq!(inspect::reply(&sent).payload[..2], if ends.to.is_ipv4() { [3, 3] } else { [1, 4] });
    }
    rig.bench.stop(Signal::SIGKILL);
    eventually("the limits to lapse", || rig.run_counted(&client(100).tcp(SYN, 0).frame()).1.is_none());
}

#[test]
fn one_sender_is_spread_packet_by_packet_and_fragments_stay_together() {
    let rig = Rig::new(0, &config("affinity = 'packet'", &["weight = 1", "weight = 2"]));
    for ends in [client(0), client(1)] {
        let got: Vec<_> = (0..30).map(|_| rig.send(&ends.udp(9))).collect();
        assert_eq!(got.iter().filter(|&&it| it == backend(0)).count(), 10);
        for id in 0..3 {
            let parts: Vec<_> = ends.udp(3000).fragments(1200, id).iter().map(|it| rig.send(it)).collect();
            assert_eq!(parts, [parts[0]; 3]);
        }
    }
    assert_eq!(rig.bench.status().flow_table.used, 0);
}

#[test]
fn the_turns_of_a_full_backend_are_shared_and_unfinished_handshakes_fill_none() {
    let rig = Rig::new(
        0,
        &config("pick = 'round-robin'", &["weight = 10, max_flows = 1", "weight = 1", "weight = 2"]),
    );
    let picks: Vec<_> = (0..61).map(|number| open(&rig, client(number))).collect();
    let [full, light, heavy] = spread(&picks);
    assert!(full == 1 && light.abs_diff(20) <= 1 && heavy.abs_diff(40) <= 1, "{picks:?}");

    rig.bench.write_config(&config(
        "pick = 'round-robin'",
        &["weight = 0", "weight = 0", "weight = 0", "max_flows = 5"],
    ));
    rig.bench.lb("reload");
    (100..105).for_each(|number| _ = rig.send(&client(number).tcp(SYN, 0)));
    let status = rig.bench.status().services.remove(0).backends.remove(3);
    assert_eq!((status.flows, status.open_flows), (5, 0));
    eventually("room", || rig.run_counted(&client(200).tcp(SYN, 0).frame()).1.is_none());
}

#[test]
fn what_another_backend_forwards_stays_with_this_host_even_without_peers() {
    let rig = Rig::new(
        1,
        &config("pick = 'round-robin'", &[])
            .replace("ipip", "l2")
            .replace("= []", "= ['10.0.0.1', '10.0.1.1']"),
    );
    eventually("both backends", || rig.bench.status().services[0].backends.iter().all(|it| it.slots > 0));
    let is_passed = |number, from: [u8; 6]| {
        let mut frame = client(number).udp(9).frame();
        frame[6..12].copy_from_slice(&from);
        rig.run(&frame) == Fate::Passed
    };
    assert_eq!((0..20).filter(|&number| is_passed(number, SENDER_MAC)).count(), 10);
    assert!((20..40).all(|number| is_passed(number, rig.mac([10, 0, 1, 1].into()))));
}

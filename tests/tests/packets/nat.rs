//! Mode `fullnat`. Each translated packet must equal one that is built from scratch with the other side's addresses.

use std::collections::HashSet;
use std::net::SocketAddr;

use etherparse::{SlicedPacket, TcpHeader, TransportSlice};
use fastrand::Rng;
use lb_tests::{Addresses, Family, ROUTER, SMALL, VIP, scaled};

use crate::build::{ACK, Ends, FIN, Packet, RST, SENDER_MAC, SYN, tagged};
use crate::inspect;
use crate::rig::{Fate, Rig, far, flow};

/// Ports 80 and 81 of each VIP are separate services, with one and the same backend.
pub fn rig(top_keys: &str) -> Rig {
    let service = |family, port| {
        let (vip, backend) = (VIP.at(family, port), SocketAddr::new(far(family, 0), 8080));
        format!(
            "[[service]]\nname = '{family:?}-{port}'\nvip = ['{vip}', '{vip}/udp']\nmode = 'fullnat'\ncheck = 'none'\nbackends = ['{backend}']\n"
        )
    };
    let services: String =
        Family::BOTH.into_iter().flat_map(|family| [80, 81].map(|port| service(family, port))).collect();
    let top =
        if top_keys.contains("max_nat_flows") { SMALL.replace("max_nat_flows", "#") } else { SMALL.into() };
    Rig::new(0, &format!("{top_keys}\n{top}{services}"))
}

#[track_caller]
fn pass(rig: &Rig, packet: &Packet, next_hop: [u8; 6]) -> Packet {
    let (Fate::Sent(sent), None) = rig.run_counted(&packet.frame()) else {
        panic!("{:?}", rig.run_counted(&packet.frame()))
    };
    let ethernet = inspect::ethernet(&sent);
    assert_eq!((ethernet.to, ethernet.vlan), (next_hop, None));
    Packet(ethernet.payload.into())
}

#[track_caller]
pub fn inward(rig: &Rig, packet: &Packet) -> Packet {
    pass(rig, packet, rig.mac(ROUTER.0.into()))
}

#[track_caller]
pub fn outward(rig: &Rig, packet: &Packet) -> Packet {
    pass(rig, packet, SENDER_MAC)
}

pub fn ends_of(packet: &Packet) -> Ends {
    let sliced = SlicedPacket::from_ip(&packet.0).unwrap();
    let ip = etherparse::IpSlice::from_slice(&packet.0).unwrap();
    let (from, to) = match sliced.transport.unwrap() {
        TransportSlice::Tcp(tcp) => (tcp.source_port(), tcp.destination_port()),
        TransportSlice::Udp(udp) => (udp.source_port(), udp.destination_port()),
        other => panic!("{other:?}"),
    };
    Ends { from: SocketAddr::new(ip.source_addr(), from), to: SocketAddr::new(ip.destination_addr(), to) }
}

/// What the backend sees of the flow.
#[track_caller]
pub fn connect(rig: &Rig, outer: Ends) -> Ends {
    let inner = ends_of(&inward(rig, &outer.tcp(SYN, 0)));
    assert_eq!(ends_of(&outward(rig, &inner.reversed().tcp(SYN | ACK, 0))), outer.reversed());
    assert_eq!(ends_of(&inward(rig, &outer.tcp(ACK, 0))), inner);
    inner
}

pub fn is_refused(rig: &Rig, ends: Ends) -> bool {
    rig.run_counted(&ends.tcp(SYN, 0).frame()) == (Fate::Dropped, Some("nat_full"))
}

#[test]
fn random_packets_are_translated_both_ways() {
    let (rig, mut rng) = (rig(""), Rng::with_seed(1));
    for number in 0..scaled(3000) as u32 {
        let family = Family::BOTH[rng.usize(..2)];
        let (outer, is_tcp, len) = (flow(family, rng.u16(80..82), number), rng.bool(), rng.usize(..1300));
        let inner = if is_tcp { connect(&rig, outer) } else { ends_of(&inward(&rig, &outer.udp(0))) };
        assert_eq!(
            (inner.from.ip(), inner.to),
            (Addresses::balancer(0).of(family), SocketAddr::new(far(family, 0), 8080))
        );
        let (words, class) = (rng.u8(..3), rng.u8(..));
        let build = |ends: Ends| {
            let packet = if is_tcp { ends.tcp(ACK, len) } else { ends.udp(len) };
            if words == 0 { packet } else { packet.extended(60, words) }.with_class(class)
        };
        assert_eq!(inward(&rig, &build(outer)), build(inner).routed());
        assert_eq!(outward(&rig, &build(inner.reversed())), build(outer.reversed()).routed());

        // A router on each side complains of a packet that it got from the balancer.
        let quoted =
            [8, 20, 99][rng.usize(..3)] + if family == Family::V4 { 20 + 4 * usize::from(words) } else { 64 };
        let error = |from: SocketAddr, about: Ends| {
            let quote = build(about).0;
            Ends { from, to: about.from }.icmp([3, 2], &quote[..quoted.min(quote.len())])
        };
        let router = flow(family, 0, 1 << 24).from;
        assert_eq!(
            inward(&rig, &error(router, outer.reversed())),
            error(inner.from, inner.reversed()).routed()
        );
        assert_eq!(outward(&rig, &error(router, inner)), error(outer.to, outer).routed());
    }
}

#[test]
fn fragments_are_translated_both_ways() {
    let rig = rig("");
    for family in Family::BOTH {
        let outer = flow(family, 80, 0);
        let inner = ends_of(&inward(&rig, &outer.udp(0)));
        for (sent, seen, pass) in [
            (outer, inner, inward as fn(&Rig, &Packet) -> Packet),
            (inner.reversed(), outer.reversed(), outward),
        ] {
            let got: Vec<_> = sent.udp(4000).fragments(1200, 7).iter().map(|it| pass(&rig, it)).collect();
            let id = [got[0].0[4], got[0].0[5]];
            assert_eq!(
                got,
                seen.udp(4000)
                    .fragments(1200, 7)
                    .into_iter()
                    .map(|it| it.with_id(id).routed())
                    .collect::<Vec<_>>()
            );
        }
    }
}

#[test]
fn a_zero_checksum_stays_zero() {
    let (rig, outer) = (rig(""), flow(Family::V4, 80, 0));
    assert_eq!(inward(&rig, &outer.udp(5).with_byte(26, 0).with_byte(27, 0)).0[26..28], [0, 0]);
}

#[test]
fn a_spent_ttl_is_answered_with_time_exceeded() {
    let rig = rig("");
    let spent = |packet: Packet| (0..56).fold(packet, |it, _| it.routed());
    for (family, kind, longest_quote) in [(Family::V4, 11, 548), (Family::V6, 3, 1232)] {
        let outer = flow(family, 80, 0);
        let inner = connect(&rig, outer);
        for ends in [outer, inner.reversed()] {
            for packet in [0, 1300].map(|len| spent(ends.tcp(ACK, len))) {
                let (Fate::Sent(sent), Some("ttl_expired")) = rig.run_counted(&packet.frame()) else {
                    panic!()
                };
                let answer = inspect::reply(&sent);
                assert_eq!((answer.from, answer.to), (ends.to.ip(), ends.from.ip()));
                assert_eq!((&answer.payload[..2], &answer.payload[4..8]), (&[kind, 0][..], &[0; 4][..]));
                assert_eq!(answer.payload[8..], packet.0[..packet.0.len().min(longest_quote)]);
            }
        }
        let error = spent(outer.icmp([3, 2], &outer.reversed().tcp(ACK, 0).0));
        assert_eq!(rig.run_counted(&error.frame()), (Fate::Dropped, Some("ttl_expired")));
    }
}

#[test]
fn replies_go_back_the_way_that_the_client_came() {
    let (rig, outer) = (rig(""), flow(Family::V4, 80, 0));
    let reply = connect(&rig, outer).reversed();
    let mut frame = tagged(outer.tcp(ACK, 0).frame(), 7);
    frame[11] = 0x55;
    assert!(matches!(rig.run(&frame), Fate::Sent(_)));
    let Fate::Sent(sent) = rig.run(&reply.tcp(ACK, 0).frame()) else { panic!() };
    assert_eq!((inspect::ethernet(&sent).to[5], inspect::ethernet(&sent).vlan), (0x55, Some(7)));
    let Fate::Sent(error) = rig.run(&reply.tcp(ACK, 1461).frame()) else { panic!() };
    assert_eq!(
        (inspect::reply(&error).to, &inspect::reply(&error).payload[..2]),
        (reply.from.ip(), &[3, 4][..])
    );
}

#[test]
fn an_unknown_flow_is_reset_and_the_hosts_own_packets_pass() {
    let rig = rig("");
    for family in Family::BOTH {
        let (Fate::Sent(sent), Some("nat_unknown_flow")) =
            rig.run_counted(&flow(family, 80, 1).tcp(ACK, 9).frame())
        else {
            panic!()
        };
        assert!(TcpHeader::from_slice(&inspect::reply(&sent).payload).unwrap().0.rst);
        let reply = connect(&rig, flow(family, 80, 0)).reversed();
        let near = |address: SocketAddr| SocketAddr::new(address.ip(), address.port() + 1);
        let others = [
            Ends { from: near(reply.from), ..reply },
            Ends { to: near(reply.to), ..reply },
            Ends { from: SocketAddr::new(far(family, 1), 8080), ..reply },
        ];
        let odd = [
            reply.udp(0),
            reply.icmp([8, 128], b"ping"),
            reply.udp(99).fragments(48, 1).remove(1),
            Packet(reply.tcp(ACK, 9).0[..45].into()),
        ];
        for packet in others.map(|ends| ends.tcp(ACK, 0)).into_iter().chain(odd) {
            assert_eq!(rig.run_counted(&packet.frame()), (Fate::Passed, None), "{packet:?}");
        }
    }
}

#[test]
fn a_port_serves_one_flow_of_a_backend_and_is_reused_when_that_is_safe() {
    let rig = rig("nat_ports = '2000-2063'\nmax_nat_flows = 1_000_000");
    let _listener =
        rig.bench.balancer.host.enter(|| Ok(std::net::TcpListener::bind("0.0.0.0:2005")?)).unwrap();
    rig.bench.lb("reload");
    let outer = |number: u32| flow(Family::V4, 80 + number as u16 % 2, number);
    let flows: Vec<_> = (0..1_000_000)
        .take_while(|&number| !is_refused(&rig, outer(number)))
        .map(|number| (outer(number), connect(&rig, outer(number))))
        .collect();
    let ports: HashSet<_> = flows.iter().map(|(_, inner)| inner.from.port()).collect();
    assert!(ports.len() == flows.len() && ports.len() == 63 && !ports.contains(&2005), "{ports:?}");
    let [(client_closes, its_inner), (backend_closes, waiting)] = [flows[0], flows[1]];
    inward(&rig, &client_closes.tcp(FIN | ACK, 0));
    [its_inner, waiting].iter().for_each(|inner| _ = outward(&rig, &inner.reversed().tcp(FIN | ACK, 0)));
    inward(&rig, &backend_closes.tcp(FIN | ACK, 0));
    rig.age(12);
    assert_eq!(connect(&rig, outer(100)), its_inner, "a free port goes before one in TIME_WAIT");
    assert_eq!(
        rig.run_counted(&client_closes.tcp(ACK, 0).frame()).1,
        Some("nat_unknown_flow"),
        "both directions died together"
    );
    assert_eq!((connect(&rig, outer(101)), is_refused(&rig, outer(102))), (waiting, true));
    let explained = rig.bench.json(&format!("explain {} {}", outer(101).from, outer(101).to));
    assert_eq!(explained["flow"]["nat_source"], waiting.from.to_string());
}

#[test]
fn replies_never_cross_in_a_small_range_under_churn() {
    let (rig, mut rng, mut open) = (rig("nat_ports = '2000-2063'"), Rng::with_seed(1), Vec::new());
    let mut opened = 0;
    for number in 0..scaled(20_000) as u32 {
        let outer = flow(Family::V6, rng.u16(80..82), number);
        if !is_refused(&rig, outer) {
            open.push((outer, connect(&rig, outer)));
            opened += 1;
        }
        if open.len() > 40 {
            let (outer, inner) = open.swap_remove(rng.usize(..open.len()));
            let flags = if rng.bool() { RST } else { FIN | ACK };
            outward(&rig, &inner.reversed().tcp(flags, 0));
            inward(&rig, &outer.tcp(flags, 0));
        }
        if number % 20 == 0 {
            rig.age(30);
            open.iter().for_each(|(outer, inner)| {
                assert_eq!(ends_of(&outward(&rig, &inner.reversed().tcp(ACK, 0))), outer.reversed());
            });
        }
    }
    assert!(opened > scaled(5000), "{opened}");
}

#[test]
fn a_flood_fills_the_table_and_evicts_no_live_flow() {
    let rig = rig("max_nat_flows = 2000\nnat_sources = '10.0.9.0/30'");
    let flows: Vec<_> = (0..2000)
        .map(|number| flow(Family::V4, 80, number))
        .map(|outer| (outer, connect(&rig, outer)))
        .collect();
    assert_eq!(flows.iter().map(|(_, inner)| inner.from.ip()).collect::<HashSet<_>>().len(), 4);
    let flood = (0..scaled(30_000) as u32).map(|number| flow(Family::V4, 80, (1 << 20) + number));
    flood.for_each(|outer| _ = rig.run(&outer.tcp(SYN, 0).frame()));
    assert!(rig.bench.status().nat_table.unwrap().used > 2900);
    for (outer, inner) in flows {
        assert_eq!(ends_of(&inward(&rig, &outer.tcp(ACK, 0))), inner);
    }
}

/// With one port, each backend can have one flow, whose record has a fixed home. Many of them share one.
#[test]
fn a_record_whose_port_is_fixed_fits_though_its_home_is_taken() {
    const BACKENDS: u16 = 300;
    let backends: Vec<_> = (0..BACKENDS).map(|index| far(Family::V4, index).to_string()).collect();
    let top = SMALL.replace("20_000", "500");
    let service = format!(
        "name = 'web'\nvip = '{}:80'\nmode = 'fullnat'\ncheck = 'none'\nbackends = {backends:?}",
        VIP.0
    );
    let rig = Rig::new(0, &format!("nat_ports = '2000'\n{top}[[service]]\n{service}"));
    let (mut flows, mut number) = (Vec::new(), 0);
    while flows.len() < BACKENDS.into() {
        assert!(number < 6000, "only {} backends got a flow", flows.len());
        let outer = flow(Family::V4, 80, number);
        if !is_refused(&rig, outer) {
            flows.push((outer, connect(&rig, outer)));
        }
        number += 1;
    }
    assert_eq!(flows.iter().map(|(_, inner)| inner).collect::<HashSet<_>>().len(), flows.len());
    for &(outer, inner) in &flows {
        assert_eq!(ends_of(&outward(&rig, &inner.reversed().tcp(RST, 0))), outer.reversed());
    }

    // The ports go to new flows, and a late packet of an old one must not take its port back.
    rig.age(12);
    let newer =
        (10_000..11_000).map(|number| flow(Family::V4, 80, number)).filter(|&outer| !is_refused(&rig, outer));
    let taken: HashSet<_> = newer.map(|outer| connect(&rig, outer)).collect();
    assert!(taken.len() > 250);
    for (outer, _) in flows.iter().filter(|(_, inner)| taken.contains(inner)) {
        assert_eq!(rig.run_counted(&outer.tcp(ACK, 0).frame()).1, Some("nat_unknown_flow"));
    }
}

#[test]
fn a_silent_connection_keeps_its_port_through_a_forged_reset_and_for_hours() {
    let rig = rig("nat_ports = '2000'");
    let (outer, other) = (flow(Family::V4, 80, 0), flow(Family::V4, 80, 1));
    let inner = connect(&rig, outer);
    inward(&rig, &outer.tcp(RST | ACK, 0));
    rig.age(800);
    assert!(is_refused(&rig, other));
    rig.age(2 * 3600);
    assert_eq!(ends_of(&inward(&rig, &outer.tcp(ACK, 0))), inner);
    inward(&rig, &outer.tcp(RST, 0));
    rig.age(12);
    assert_eq!(connect(&rig, other), inner);

    rig.age(4 * 3600);
    rig.bench.lb("reload");
    lb_tests::eventually("the sweep to free the port", || rig.bench.status().nat_table.unwrap().used == 0);
}

#[test]
fn a_late_udp_reply_finds_no_other_client_on_its_port() {
    let rig = rig("nat_ports = '2000'");
    let (first, second) = (flow(Family::V4, 80, 0).udp(5), flow(Family::V4, 80, 1).udp(5));
    inward(&rig, &first);
    rig.age(35);
    assert_eq!(rig.run_counted(&second.frame()).1, Some("nat_full"));
    rig.age(10);
    inward(&rig, &second);
}

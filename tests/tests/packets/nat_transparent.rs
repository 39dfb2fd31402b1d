//! Mode `nat`, in which the backend sees the client's address.

use std::collections::HashSet;
use std::net::SocketAddr;

use lb_tests::{Family, SMALL, Signal, VIP};

use crate::build::{ACK, Ends, FIN, Packet, SYN};
use crate::nat::{connect, ends_of, inward, outward};
use crate::rig::{Fate, Rig, far, flow};

/// Ports 80 and 81 go to one and the same backend. Port 514 spreads its packets over two, and port 443 has persistence.
fn config(mode: &str) -> String {
    let services = |family| {
        let [one, other] = [0, 1].map(|index| SocketAddr::new(far(family, index), 8080));
        let service = |name: &str, keys: String| {
            format!("[[service]]\nname = '{name}-{family:?}'\nmode = '{mode}'\ncheck = 'none'\n{keys}\n")
        };
        let [web, more, log, shop] = [80, 81, 514, 443].map(|port| VIP.at(family, port));
        let both = format!("backends = ['{one}', '{other}']");
        service("web", format!("vip = ['{web}', '{web}/udp', '{more}']\nbackends = ['{one}']"))
            + &service("log", format!("vip = '{log}/udp'\naffinity = 'packet'\n{both}"))
            + &service("shop", format!("vip = '{shop}'\npick = 'round-robin'\npersistence = '1h'\n{both}"))
    };
    format!("{SMALL}{}", Family::BOTH.map(services).concat())
}

#[test]
fn only_the_destination_changes_and_other_traffic_is_left_alone() {
    let mut rig = Rig::new(0, &config("nat"));
    for family in Family::BOTH {
        let outer = flow(family, 80, 0);
        let inner = Ends { from: outer.from, to: SocketAddr::new(far(family, 0), 8080) };
        assert_eq!(connect(&rig, outer), inner);
        for build in [|it: Ends| it.tcp(ACK, 900), Ends::extended_ack, |it: Ends| it.udp(33)] {
            assert_eq!(inward(&rig, &build(outer)), build(inner).routed());
            assert_eq!(outward(&rig, &build(inner.reversed())), build(outer.reversed()).routed());
        }
        let error = |from, about: Ends| Ends { from, to: about.from }.icmp([3, 2], &about.udp(33).0);
        let router = flow(family, 0, 1 << 24).from;
        assert_eq!(
            inward(&rig, &error(router, outer.reversed())),
            error(inner.from, inner.reversed()).routed()
        );
        assert_eq!(outward(&rig, &error(inner.to, inner)), error(outer.to, outer).routed());
        for (sent, seen, pass) in [
            (outer, inner, inward as fn(&Rig, &Packet) -> Packet),
            (inner.reversed(), outer.reversed(), outward),
        ] {
            let got: Vec<_> = sent.udp(3000).fragments(1200, 7).iter().map(|it| pass(&rig, it)).collect();
            let expected = seen.udp(3000).fragments(1200, 7).into_iter();
            assert!(expected.map(|it| it.with_id([got[0].0[4], got[0].0[5]]).routed()).eq(got.clone()));
        }

        let (reply, near) = (inner.reversed(), |it: SocketAddr| SocketAddr::new(it.ip(), it.port() + 1));
        let others = [
            Ends { from: near(reply.from), ..reply }.tcp(ACK, 0),
            Ends { to: near(reply.to), ..reply }.udp(9),
            inner.tcp(ACK, 0),
            reply.icmp([8, 128], b"ping"),
            reply.udp(99).fragments(48, 1).remove(1),
            Packet(reply.tcp(ACK, 9).0[..45].into()),
        ];
        let mut for_another_host = reply.tcp(ACK, 0).frame();
        for_another_host[5] ^= 1;
        for frame in others.iter().map(Packet::frame).chain([for_another_host]) {
            assert_eq!(rig.run_counted(&frame), (Fate::Passed, None), "{frame:?}");
        }

        // The backend could not tell this connection from the first, if it had the same port.
        let twin = connect(&rig, Ends { to: VIP.at(family, 81), ..outer });
        assert!(twin.from.ip() == inner.from.ip() && twin != inner, "{twin:?}");
        outward(&rig, &reply.tcp(FIN | ACK, 0));
        inward(&rig, &outer.tcp(FIN | ACK, 0));
        assert_eq!(connect(&rig, outer), inner, "the client's next connection keeps its port");
    }

    rig.bench.stop(Signal::SIGKILL);
    rig.bench.write_config(&config("fullnat").replace("20_000", "50_000"));
    rig.restart();
    let outer = flow(Family::V6, 80, 0);
    let inner = ends_of(&inward(&rig, &outer.tcp(ACK, 0)));
    assert_eq!(
        (inner.from, ends_of(&outward(&rig, &inner.reversed().tcp(ACK, 0)))),
        (outer.from, outer.reversed())
    );
}

#[test]
fn picking_works_in_both_modes_that_translate() {
    let rig = Rig::new(0, &config("nat"));
    for (mode, first) in [("nat", 0), ("fullnat", 70)] {
        rig.bench.write_config(&config(mode));
        rig.bench.lb("reload");
        for family in Family::BOTH {
            let sender = flow(family, 514, first);
            let seen: HashSet<_> = (0..10).map(|_| ends_of(&inward(&rig, &sender.udp(9)))).collect();
            assert_eq!(seen.iter().map(|it| it.to).collect::<HashSet<_>>().len(), 2);
            assert_eq!(seen.len(), 2, "{mode}: one record for each backend");
            for inner in seen {
                assert_eq!(ends_of(&outward(&rig, &inner.reversed().udp(9))), sender.reversed());
            }

            // Seven flows in a row are of one client.
            let picks: Vec<_> =
                (first..first + 14).map(|it| connect(&rig, flow(family, 443, it)).to).collect();
            assert!(picks[0] != picks[7] && picks.chunks(7).all(|it| it == [it[0]; 7]), "{picks:?}");
            rig.age_clients(600);
            assert_eq!(ends_of(&inward(&rig, &flow(family, 443, first + 7).tcp(SYN, 0))).to, picks[7]);
            let again = Ends {
                from: SocketAddr::new(flow(family, 443, first + 7).from.ip(), 9),
                to: VIP.at(family, 443),
            };
            assert_eq!(connect(&rig, again).to, picks[7]);
        }
    }
}

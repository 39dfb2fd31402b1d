//! The deny and allow lists, `client_rate`, and `unmatched`.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use etherparse::TcpHeader;
use lb_tests::{Addresses, Family, SMALL, Signal, VIP, eventually, rounds};

use crate::build::{ACK, Ends, Packet, SYN, tagged};
use crate::inspect;
use crate::rig::{Fate, Rig, far};

/// One service for each family, on port 80.
fn config(top: &str, mode: &str, keys: &str) -> String {
    let service = |family| {
        let (vip, backend) = (VIP.at(family, 80), far(family, 0));
        format!(
            "[[service]]\nname = '{family:?}'\nvip = ['{vip}', '{vip}/udp']\nmode = '{mode}'\ncheck = 'none'\nbackends = ['{backend}']\n{keys}\n"
        )
    };
    format!("{top}\n{SMALL}{}", Family::BOTH.map(service).concat())
}

/// From 100.64.`net`.`host`, or from 2001:db8:aa:`net`::`host`.
fn ends(family: Family, net: u8, host: u8, port: u16) -> Ends {
    let client = Addresses(
        Ipv4Addr::new(100, 64, net, host),
        Ipv6Addr::new(0x2001, 0xdb8, 0xaa, net.into(), 0, 0, 0, host.into()),
    );
    Ends { from: client.at(family, port), to: VIP.at(family, 80) }
}

fn nets(net: u8) -> String {
    format!("'100.64.{net}.0/24', '2001:db8:aa:{net}::/64'")
}

/// Why a packet is dropped. None if it is forwarded.
#[track_caller]
fn refusal(rig: &Rig, packet: &Packet) -> Option<&'static str> {
    let (fate, reason) = rig.run_counted(&packet.frame());
    assert!(
        matches!((&fate, reason), (Fate::Sent(_), None) | (Fate::Dropped, Some(_))),
        "{fate:?}, {reason:?}"
    );
    reason
}

#[test]
fn each_list_covers_every_shape_of_packet() {
    let keys = format!(
        "clients = ['100.64.0.0/22', '2001:db8:aa::/62', '100.64.2.7', '2001:db8:aa:2::7']\ndeny = [{}]",
        nets(2)
    );
    let lists = |mode, more| config(&format!("deny = [{}]", nets(1)), mode, &format!("{keys}\n{more}"));
    let rig = Rig::new(0, &lists("ipip", ""));
    for (port, (mode, more)) in (1..).zip([("ipip", ""), ("gue", "pick = 'round-robin'"), ("fullnat", "")]) {
        rig.bench.write_config(&lists(mode, more));
        rig.bench.lb("reload");
        let cases =
            [(0, None), (1, Some("denied")), (2, Some("denied_by_service")), (4, Some("not_a_client"))];
        for (family, (net, expected)) in
            Family::BOTH.into_iter().flat_map(|family| cases.map(|case| (family, case)))
        {
            let flow = ends(family, net, 7, port);
            let mut packets = vec![flow.tcp(SYN, 0), flow.tcp(ACK, 9), flow.extended_ack(), flow.udp(9)];
            packets.extend(flow.udp(200).fragments(96, port * 10 + u16::from(net)));
            // A router is no client, and may still say that an answer was too big.
            let router = Ends { from: ends(family, 9, 1, 0).from, ..flow };
            packets.push(router.icmp([3, 2], &flow.reversed().udp(9).0));
            for (index, packet) in packets.iter().enumerate() {
                assert_eq!(refusal(&rig, packet), expected, "{mode}, {flow:?}, packet {index}");
            }
            assert_eq!(rig.run_counted(&tagged(flow.udp(9).frame(), 7)).1, expected);
        }
    }
    for family in Family::BOTH {
        let (allowed, denied) = (ends(family, 0, 7, 1), ends(family, 1, 7, 1));
        let forged = denied.icmp([3, 2], &allowed.reversed().udp(9).0);
        assert_eq!(
            [refusal(&rig, &forged), refusal(&rig, &denied.icmp([8, 128], b"ping"))],
            [Some("denied"); 2]
        );
        let to_host = Ends { to: Addresses::balancer(0).at(family, 22), ..denied };
        assert_eq!(rig.run(&to_host.tcp(SYN, 0).frame()), Fate::Passed);
    }
}

#[test]
fn a_long_deny_file_changes_as_a_whole_and_outlasts_the_daemon() {
    let mut rig = Rig::new(0, &config("", "ipip", ""));
    let (path, mut rng) = (rig.bench.balancer.file("deny.txt"), fastrand::Rng::with_seed(1));
    let mut write = |first: &str| {
        let addresses: Vec<_> = (0..100_000).map(|_| Ipv4Addr::from_bits(rng.u32(1 << 31..))).collect();
        let mut text = format!("# a list\r\n{first}\r\n");
        addresses.iter().for_each(|it| writeln!(text, "{it}").unwrap());
        std::fs::write(&path, text).unwrap();
        addresses
    };
    let from = |ip: Ipv4Addr| Ends { from: SocketAddr::new(ip.into(), 9), to: VIP.at(Family::V4, 80) }.udp(9);
    let (always, never) = (ends(Family::V4, 1, 7, 9).udp(9), ends(Family::V4, 2, 7, 9).udp(9));
    let mut listed = write("100.64.1.0/24");
    rig.bench.write_config(&config("deny_file = 'deny.txt'", "ipip", ""));
    rig.bench.lb("reload");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut output = [0; 256];
            while !is_done.load(Ordering::Relaxed) {
                assert_eq!([&always, &never].map(|it| rig.run_into(&it.frame(), &mut output).0), [1, 3]);
            }
        });
        let reloads =
            ["100.64.1.7", "100.64.0.0/23"].map(|first| (write(first), rig.bench.balancer.lb("reload")));
        is_done.store(true, Ordering::Relaxed);
        watcher.join().unwrap();
        let [(earlier, _), (last, report)] = reloads;
        assert!(report.unwrap().contains("deny_file: "));
        assert!(earlier.iter().take(100).all(|&it| refusal(&rig, &from(it)).is_none()));
        listed = last;
    });

    std::fs::write(&path, "100.64.2.0/24\n100.64.2.300\n").unwrap();
    rig.bench.refusal("reload").says(1, "deny.txt:2");
    rig.bench.stop(Signal::SIGKILL);
    assert!(listed.iter().step_by(50).all(|&it| refusal(&rig, &from(it)) == Some("denied")));
    assert_eq!([refusal(&rig, &always), refusal(&rig, &never)], [Some("denied"), None]);
}

#[test]
fn new_flows_are_limited_for_each_client_and_established_ones_never() {
    let rig = Rig::new(0, &config("", "ipip", "client_rate = 5"));
    for (net, mode) in (0..).step_by(4).zip(["ipip", "fullnat"]) {
        rig.bench.write_config(&config("", mode, "client_rate = 5"));
        rig.bench.lb("reload");
        for (family, is_tcp) in Family::BOTH.into_iter().flat_map(|family| [(family, true), (family, false)])
        {
            let net = net + 2 * u8::from(is_tcp);
            // An IPv6 client may use any address of its /64.
            let flow = |port: u16| ends(family, net, if family == Family::V6 { port as u8 } else { 1 }, port);
            let packet = |port, flags| if is_tcp { flow(port).tcp(flags, 0) } else { flow(port).udp(9) };
            let began = Instant::now();
            let refusals: Vec<_> = (1..=200).map(|port| refusal(&rig, &packet(port, SYN))).collect();
            let admitted = refusals.iter().filter(|it| it.is_none()).count();
            assert!(
                refusals[..5] == [None; 5] && refusals.contains(&Some("rate_limited")),
                "{mode}, {refusals:?}"
            );
            assert!(admitted as f64 <= 6.0 + 5.0 * began.elapsed().as_secs_f64(), "{mode}, {admitted}");
            assert!(
                (1..=5).cycle().take(100).all(|port| refusal(&rig, &packet(port, ACK)).is_none()),
                "{mode}"
            );
            assert_eq!(refusal(&rig, &ends(family, net + 1, 1, 1).tcp(SYN, 0)), None);
            eventually("the client's next turn", || refusal(&rig, &packet(201, SYN)).is_none());
        }
    }
    let offenders = rig.bench.status().access.offenders;
    let has = |client: &str| offenders.iter().any(|it| it.client.to_string() == client && it.refused > 50);
    assert!(has("100.64.6.1") || has("2001:db8:aa:6::/64"), "{offenders:?}");
    assert!(offenders.iter().all(|it| it.client.to_string() != "100.64.1.1"));
}

/// With `LB_SOAK` it measures the rate of false refusals for the manual.
#[test]
fn a_flood_of_made_up_sources_locks_out_no_real_client_and_frees_no_offender() {
    let rig = Rig::new(0, &config("", "ipip", "client_rate = 2"));
    let (mut rng, mut output, began) = (fastrand::Rng::with_seed(1), [0; 256], Instant::now());
    let mut is_admitted = |ip: IpAddr, port| {
        let syn = Ends { from: SocketAddr::new(ip, port), to: VIP.at(Family::V4, 80) }.tcp(SYN, 0);
        rig.run_into(&syn.frame(), &mut output).0 == 3
    };
    let (clients, mut refused, mut of_offender) = (rounds(5000, 200_000) as u32, 0, 0_u32);
    for number in 0..clients {
        (0..100).for_each(|_| _ = is_admitted(Ipv4Addr::from_bits(rng.u32(1 << 31..)).into(), 9));
        refused += (1..=2)
            .filter(|&port| !is_admitted(Ipv4Addr::from_bits(0x6440_0000 + number).into(), port))
            .count();
        of_offender += u32::from(is_admitted([198, 51, 100, 7].into(), number as u16 | 1));
    }
    let seconds = began.elapsed().as_secs_f64();
    println!(
        "{refused} of {} real SYNs refused among {} made up, in {seconds:.0} s",
        2 * clients,
        100 * clients
    );
    assert!(refused == 0 && f64::from(of_offender) <= 4.0 + 2.0 * seconds, "{of_offender}");
}

#[test]
fn unmatched_drops_or_rejects_what_no_service_takes() {
    let own = Addresses::balancer(0).at(Family::V4, 80);
    let config = |unmatched| {
        config(&format!("unmatched = '{unmatched}'\ndeny = ['100.64.1.1']"), "ipip", "")
            + &format!("[[service]]\nname = 'own'\nvip = '{own}'\n")
    };
    let rig = Rig::new(0, &config("host"));
    for unmatched in ["host", "drop", "reject"] {
        rig.bench.write_config(&config(unmatched));
        rig.bench.lb("reload");
        for family in Family::BOTH {
            let (web, ssh) =
                (ends(family, 0, 1, 9), Ends { to: VIP.at(family, 22), ..ends(family, 0, 1, 9) });
            assert_eq!(refusal(&rig, &web.tcp(SYN, 0)), None);
            let [tcp, udp, ping] = [ssh.tcp(SYN, 0), ssh.udp(9), ssh.icmp([8, 128], b"ping")]
                .map(|it| rig.run_counted(&it.frame()));
            match (unmatched, tcp, udp, ping) {
                ("host", (Fate::Passed, None), (Fate::Passed, None), (Fate::Passed, None))
                | (
                    "drop",
                    (Fate::Dropped, Some("unmatched")),
                    (Fate::Dropped, Some("unmatched")),
                    (Fate::Dropped, Some("unmatched")),
                ) => {}
                (
                    "reject",
                    (Fate::Sent(reset), Some("unmatched")),
                    (Fate::Sent(error), Some("unmatched")),
                    (Fate::Dropped, Some("unmatched")),
                ) => {
                    assert!(TcpHeader::from_slice(&inspect::reply(&reset).payload).unwrap().0.rst);
                    assert_eq!(
                        inspect::reply(&error).payload[..2],
                        if family == Family::V4 { [3, 3] } else { [1, 4] }
                    );
                }
                other => panic!("{other:?}"),
            }
        }
        let solicitation = ends(Family::V6, 0, 1, 9).icmp([0, 135], &[0; 16]);
        let login = Ends { to: SocketAddr::new(own.ip(), 22), ..ends(Family::V4, 1, 1, 9) }.tcp(SYN, 0);
        assert_eq!(refusal(&rig, &Ends { to: own, ..ends(Family::V4, 1, 1, 9) }.tcp(SYN, 0)), Some("denied"));
        assert_eq!([solicitation, login].map(|it| rig.run(&it.frame())), [Fate::Passed, Fate::Passed]);
    }
    assert!(rig.bench.lb("status").contains("but not for 10.0.0.1"));
}

#[test]
fn a_vip_that_moves_between_services_is_never_open_or_closed_to_all() {
    let service = |name: &str, ports: &[u16], keys: &str| {
        let vips: Vec<_> = ports.iter().map(|&port| VIP.at(Family::V4, port).to_string()).collect();
        format!(
            "[[service]]\nname = '{name}'\nvip = {vips:?}\nmode = 'ipip'\ncheck = 'none'\nbackends = ['10.7.0.1']\n{keys}\n"
        )
    };
    let clients = "clients = ['100.64.0.0/24']";
    let configs = [
        service("a", &[80, 81], clients) + &service("b", &[82], ""),
        service("a", &[81], "") + &service("b", &[80, 82], clients),
    ];
    let (rig, is_done) = (Rig::new(0, &format!("{SMALL}{}", configs[0])), AtomicBool::new(false));
    let frames = [0, 1].map(|net| ends(Family::V4, net, 1, 9).tcp(ACK, 9).frame());
    let (mut wrong, mut reloads) = (0, Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                wrong += usize::from(frames.each_ref().map(|frame| rig.run_into(frame, &mut []).0) != [3, 1]);
            }
        });
        for config in configs.iter().cycle().skip(1).take(6) {
            rig.bench.write_config(&format!("{SMALL}{config}"));
            reloads.push(rig.bench.balancer.lb("reload"));
        }
        is_done.store(true, Ordering::Relaxed);
    });
    // A packet that is in the program at the very moment of a switch may see both sides.
    assert!(reloads.iter().all(Result::is_ok) && wrong <= reloads.len(), "{wrong}");
}

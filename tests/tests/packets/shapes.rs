//! Named packets, and what becomes of each.

use std::collections::BTreeSet;

use etherparse::TcpHeader;
use lb_common::probe;
use lb_common::rate::REPLY_LIMIT;
use lb_tests::{Family, Health, SMALL, VIP, eventually, shell};

use crate::build::{ACK, ACKNOWLEDGED, Ends, RST, SYN, tagged};
use crate::inspect;
use crate::rig::{Fate, Rig, SERVICES, far, flow};

#[test]
fn each_bad_packet_lands_in_its_counter() {
    let rig = Rig::of_all_modes("announce = 'none'");
    let (v4, v6) = (flow(Family::V4, 1002, 0), flow(Family::V6, 1002, 0));
    let mut returned = v4.tcp(SYN, 0);
    returned.0[34..36].copy_from_slice(&probe::WINDOW.to_be_bytes());
    returned.0[38..40].copy_from_slice(&probe::URGENT_POINTER.to_be_bytes());
    let cases = [
        ("another port", flow(Family::V4, 81, 0).tcp(SYN, 0), "no_service"),
        ("a ping", v6.icmp([8, 128], b"ping"), "no_service"),
        ("a length past the frame", v4.tcp(ACK, 0).with_byte(3, 41), "truncated"),
        ("an IPv4 header of 16 bytes", v4.udp(0).with_byte(0, 0x44), "bad_ip_header"),
        ("a TCP header of 16 bytes", v4.tcp(ACK, 0).with_byte(32, 0x40), "bad_transport_header"),
        ("a UDP length past the packet", v6.udp(4).with_byte(45, 13), "bad_transport_header"),
        ("seven extension headers", (0..7).fold(v6.udp(0), |it, _| it.extended(60, 0)), "too_many_headers"),
        ("an error with half a quote", v4.icmp([3, 2], &v4.reversed().udp(0).0[..22]), "bad_icmp"),
        ("a second fragment alone", v6.udp(100).fragments(64, 1).remove(1), "early_fragment"),
        ("a probe that came back", returned, "probe_returned"),
    ];
    for (name, packet, counter) in cases {
        assert_eq!(rig.run_counted(&packet.frame()), (Fate::Dropped, Some(counter)), "{name}");
    }
    assert_eq!(rig.bench.json("status")["drops"]["bad_transport_header"], 2);
}

#[test]
fn frames_for_others_pass_untouched() {
    let rig = Rig::of_all_modes("announce = 'none'");
    let ours = flow(Family::V4, 1000, 0).tcp(SYN, 0);
    let (mut arp, mut flooded) = (ours.frame(), ours.frame());
    (arp[13], flooded[5]) = (6, 7);
    let malformed = ours.clone().with_byte(19, 11).with_byte(0, 0x41).frame();
    for frame in [arp, flooded, malformed, ours.frame()[..30].to_vec(), tagged(tagged(ours.frame(), 1), 2)] {
        assert_eq!(rig.run_counted(&frame), (Fate::Passed, None));
    }
}

#[test]
fn the_narrowest_range_wins() {
    let service = |(index, ports): (u16, &str)| {
        format!(
            "[[service]]\nname = 's{index}'\nvip = '{}:{ports}'\nmode = 'ipip'\ncheck = 'none'\nbackends = ['{}']\n",
            VIP.0,
            far(Family::V4, index)
        )
    };
    let rig =
        Rig::new(0, &(SMALL.to_owned() + &[(0, "*"), (1, "8000-8300"), (2, "8080")].map(service).concat()));
    for (port, service) in
        [(1, 0), (7999, 0), (8000, 1), (8079, 1), (8080, 2), (8300, 1), (8301, 0), (65_535, 0)]
    {
        assert_eq!(rig.send(&flow(Family::V4, port, 0).tcp(SYN, 0)), far(Family::V4, service), "port {port}");
    }
    assert_eq!(rig.run(&flow(Family::V4, 8080, 0).udp(0).frame()), Fate::Passed);
}

#[test]
fn gue_source_ports_vary_by_flow_and_not_within_one() {
    let rig = Rig::of_all_modes("");
    for (port, ..) in SERVICES.into_iter().filter(|service| service.1 == "gue") {
        let source_port = |number, flags| {
            let packet = flow(Family::V4, port, number).tcp(flags, 0);
            let Fate::Sent(sent) = rig.run(&packet.frame()) else { panic!() };
            inspect::unwrapped(&rig.unpack(&sent, &packet.0, false).unwrap_err()).1.unwrap()
        };
        let ports: BTreeSet<_> = (0..100).map(|number| source_port(number, SYN)).collect();
        assert!(ports.len() > 95 && ports.first().unwrap() >= &49_152);
        assert_eq!(source_port(5, SYN), source_port(5, ACK));
    }
}

#[test]
fn a_udp_packet_with_no_checksum_gets_a_right_one_outside() {
    let rig = Rig::of_all_modes("");
    for len in [0, 1, 2, 3, 511, 1400] {
        assert!(rig.send(&flow(Family::V4, 1005, 0).udp(len).with_byte(26, 0).with_byte(27, 0)).is_ipv6());
    }
}

#[test]
fn errors_and_fragments_follow_a_flow_whose_slot_has_moved() {
    let rig = Rig::of_one_service(1000, 4, "");
    for family in Family::BOTH {
        let flows = (0..50).map(|number| flow(family, 80, number));
        let backends: Vec<_> =
            flows.clone().map(|ends| [rig.send(&ends.tcp(ACK, 0)), rig.send(&ends.udp(0))]).collect();
        rig.bench.lb(&format!("backend drain {}", backends[0][0]));
        for (ends, [tcp, udp]) in flows.zip(backends) {
            let quote = ends.reversed().tcp(ACK, 1400);
            let router = Ends { from: flow(family, 0, 1 << 20).from, ..ends };
            assert_eq!(rig.send(&router.icmp([3, 2], &quote.0[..quote.header_len() + 8])), tcp);
            let fragments = ends.udp(4000).fragments(1200, ends.from.port());
            assert_eq!(fragments.iter().map(|it| rig.send(it)).collect::<Vec<_>>(), [udp; 4]);
        }
    }
}

#[test]
fn too_big_replies_are_limited_and_keep_the_tag() {
    let rig = Rig::of_one_service(1000, 1, "");
    let frame = tagged(flow(Family::V4, 80, 0).tcp(ACK, 1460).frame(), 7);
    let Fate::Sent(reply) = rig.run(&frame) else { panic!() };
    assert_eq!(inspect::ethernet(&reply).vlan, Some(7));
    eventually("the limit", || {
        rig.run(&frame);
        rig.count_replies(REPLY_LIMIT - 10);
        (0..20).any(|_| rig.run(&frame) == Fate::Dropped)
    });
    assert!(rig.bench.status().drops["too_big_unanswered"] > 0);
}

#[test]
fn a_tunnel_too_small_for_ipv6_is_reported() {
    let rig = Rig::of_one_service(1000, 1, "");
    shell(&rig.bench.balancer.host, "ip route add 10.7.0.0/16 via 10.0.0.254 mtu 1290");
    eventually("a warning", || rig.bench.lb("status").contains("IPv6 needs 1280"));
    assert_eq!(
        rig.run_counted(&flow(Family::V6, 80, 0).udp(1232).frame()),
        (Fate::Dropped, Some("tunnel_too_small"))
    );
    let Fate::Sent(reply) = rig.run(&flow(Family::V6, 80, 0).udp(1233).frame()) else { panic!() };
    assert_eq!(inspect::reply(&reply).payload[4..8], 1280_u32.to_be_bytes());
}

#[test]
fn on_down_reset_answers_with_a_reset_that_the_client_accepts() {
    let rig = Rig::of_one_service(1000, 1, "on_down = 'reset'\ncheck = 'none'");
    let flows = Family::BOTH.map(|family| flow(family, 80, 0));
    flows.iter().for_each(|ends| _ = rig.send(&ends.tcp(ACK, 0)));
    let config = std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    rig.bench.write_config(
        &config.replace("check = 'none'", "check = { kind = 'syn', interval = '50ms', timeout = '50ms' }"),
    );
    rig.bench.lb("reload");
    eventually("the backend to fail", || rig.bench.status().services[0].backends[0].health == Health::Down);
    for ends in flows {
        let Fate::Sent(sent) = rig.run(&ends.tcp(ACK, 100).frame()) else { panic!() };
        let reply = inspect::reply(&sent);
        let (tcp, _) = TcpHeader::from_slice(&reply.payload).unwrap();
        assert_eq!(
            (reply.from, tcp.source_port, reply.to, tcp.destination_port),
            (ends.to.ip(), 80, ends.from.ip(), ends.from.port())
        );
        assert!(tcp.rst && !tcp.ack && tcp.sequence_number == ACKNOWLEDGED);
        assert_eq!(rig.run_counted(&ends.tcp(RST, 0).frame()), (Fate::Dropped, Some("flow_reset")));
        assert_eq!(rig.run_counted(&ends.tcp(SYN, 0).frame()), (Fate::Dropped, Some("no_backend")));
    }
}

#[test]
fn what_cannot_be_split_or_answered_is_counted() {
    let mut rig = Rig::of_one_service(1000, 1, "");
    let (v4, v6) = (flow(Family::V4, 80, 0).udp(1472), flow(Family::V6, 80, 0).udp(1452));
    for from_no_host in [v4.clone().with_byte(12, 224), v4.clone().with_byte(12, 0), v6.with_byte(8, 0xff)] {
        assert_eq!(rig.run_counted(&from_no_host.frame()), (Fate::Dropped, Some("too_big_unanswered")));
    }
    let splittable = v4.without_df();
    assert_eq!(
        rig.run_counted(&splittable.clone().with_byte(8, 9).frame()),
        (Fate::Dropped, Some("bad_ip_header"))
    );
    assert_eq!(rig.run_counted(&splittable.frame()), (Fate::Dropped, None));
    rig.bench.stop(lb_tests::Signal::SIGUSR2);
    assert_eq!(rig.run_counted(&splittable.frame()), (Fate::Dropped, Some("slow_path_full")));
}

#[test]
fn the_ipv6_mtu_of_the_link_counts() {
    let rig = Rig::of_all_modes("");
    shell(&rig.bench.balancer.host, "sysctl -w net.ipv6.conf.eth0.mtu=1400; ip link set eth0 alias changed");
    let mtus = || {
        [2, 3].map(|service| {
            rig.bench.status().services.remove(service).backends.remove(0).next_hop.unwrap().mtu
        })
    };
    eventually("the MTU", || mtus() == [1500, 1400]);
}

#[test]
fn an_802_1ad_tag_is_read_and_written_back() {
    let service = |family| {
        let (vip, backend) = (VIP.at(family, 80), far(family, 0));
        format!(
            "[[service]]\nname = '{family:?}'\nvip = '{vip}'\nmode = 'fullnat'\ncheck = 'none'\nbackends = ['{backend}']\n"
        )
    };
    let rig = Rig::new(0, &(SMALL.to_owned() + &Family::BOTH.map(service).concat()));
    // Priority 5, and VLAN 7.
    let tag = |mut frame: Vec<u8>| {
        frame.splice(12..12, [0x88, 0xa8, 0xa0, 7]);
        frame
    };
    for family in Family::BOTH {
        let outer = flow(family, 80, 0);
        let reply = crate::nat::connect(&rig, outer).reversed();
        assert!(matches!(rig.run(&tag(outer.tcp(ACK, 0).frame())), Fate::Sent(_)));
        let Fate::Sent(sent) = rig.run(&reply.tcp(ACK, 0).frame()) else { panic!() };
        assert_eq!(sent[12..16], [0x88, 0xa8, 0, 7]);
        let Fate::Sent(too_big) = rig.run(&tag(outer.tcp(ACK, 1500).frame())) else { panic!() };
        assert_eq!(too_big[12..16], [0x88, 0xa8, 0xa0, 7]);
    }
}

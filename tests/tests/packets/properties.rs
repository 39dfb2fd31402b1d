//! The program against the model, on seeded random frames: whole, damaged and cut short.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use etherparse::IpNumber;
use fastrand::Rng;
use lb_common::flow::{Flow, FlowHasher, HashKey, Ports, Protocol};
use lb_tests::{Family, rounds, scaled};

use crate::build::{ACK, FIN, Packet, RST, SENDER_MAC, SYN, tagged};
use crate::inspect;
use crate::model::{self, Expected, Model};
use crate::rig::{Fate, Rig, SERVICES, flow};

fn packets(rng: &mut Rng, case: u32) -> Vec<Packet> {
    let family = Family::BOTH[rng.usize(..2)];
    let mut ends = flow(family, rng.u16(999..1007), case * 7);
    if rng.u8(..20) == 0 {
        ends.to.set_ip(lb_tests::Addresses::balancer(0).of(family));
    }
    let len = [rng.usize(..4), rng.usize(..200), rng.usize(1370..1490), rng.usize(..9000)]
        [rng.usize(..7).saturating_sub(3) % 4];
    let len = if rng.bool() { len } else { rng.usize(..100) };
    let extend = |mut packet: Packet, rng: &mut Rng| {
        for _ in 0..if rng.u8(..4) == 0 { rng.u8(1..=7) } else { 0 } {
            let kind = [0, 43, 44, 51, 60][rng.usize(..5)];
            packet = packet.extended(kind, if kind == 44 { 0 } else { rng.u8(..4) });
        }
        packet
    };
    let packet = match rng.u8(..10) {
        0..4 => ends.tcp([SYN, ACK, ACK | FIN, RST, SYN | ACK, 0][rng.usize(..6)], len),
        4..7 => ends.udp(len),
        7 => ends.icmp([rng.u8(..14), rng.u8(120..136)], &vec![0; len]),
        _ => {
            let answer =
                extend(if rng.bool() { ends.reversed().tcp(ACK, 1460) } else { ends.reversed().udp(9) }, rng);
            let router = flow(family, 0, case * 7 + 0x10_0000 * 7).from;
            crate::build::Ends { from: router, ..ends }
                .icmp([3, 2], &answer.0[..(20 + len).min(answer.0.len())])
        }
    };
    let mut packet = extend(packet, rng).with_class(rng.u8(..));
    if packet.is_ipv4() && rng.u8(..4) == 0 {
        packet = packet.without_df();
    }
    if rng.u8(..6) > 0 {
        return vec![packet];
    }
    let mut fragments = packet.fragments([8, 24, 64, 1448][rng.usize(..4)].max(len / 64 * 8), rng.u16(..));
    if rng.u8(..4) == 0 {
        rng.shuffle(&mut fragments);
    }
    fragments
}

/// Also says whether it left the packet's checksums right.
fn frame(rng: &mut Rng, packet: &Packet) -> (Vec<u8>, bool) {
    let mut frame = if rng.u8(..5) == 0 { tagged(packet.frame(), rng.u16(..4096)) } else { packet.frame() };
    match rng.u8(..10) {
        0 => frame.truncate(rng.usize(14..=frame.len().min(150))),
        1 => frame.extend(std::iter::repeat_with(|| rng.u8(..)).take(18)),
        2 | 3 => {
            for _ in 0..rng.u8(1..4) {
                let at = rng.usize(..frame.len().min(100));
                frame[at] = if rng.bool() { rng.u8(..) } else { frame[at] ^ 1 << rng.u8(..8) };
            }
            frame[6..12].copy_from_slice(&SENDER_MAC);
            return (frame, false);
        }
        _ => {}
    }
    (frame, true)
}

struct Judge {
    rig: Rig,
    /// Each service's owners of slots, by its port.
    tables: BTreeMap<u16, Vec<IpAddr>>,
}

impl Judge {
    fn new(top_keys: &str) -> Self {
        let rig = Rig::of_all_modes(top_keys);
        let table = |(port, ..): (u16, &str, Family)| {
            let table = rig.bench.json(&format!("table --service {port}"));
            let owner = |slot: &serde_json::Value| {
                table["backends"][slot.as_u64().unwrap() as usize].as_str().unwrap().parse().unwrap()
            };
            (port, table["slots"].as_array().unwrap().iter().map(owner).collect())
        };
        Self { tables: SERVICES.map(table).into(), rig }
    }

    fn owner(&self, flow: model::Flow) -> IpAddr {
        let (ports, protocol) = (
            Ports::new(flow.ports[0], flow.ports[1]),
            if flow.is_tcp { Protocol::Tcp } else { Protocol::Udp },
        );
        let slot = HashKey::from_seed(xxhash_rust::xxh3::xxh3_64(b"lb"))
            .slot(&Flow { client: flow.client.into(), vip: flow.vip.into(), ports, protocol }, false);
        self.tables[&flow.ports[1]][slot.index()]
    }

    /// Returns a word for what happened.
    fn judge(&self, frame: &[u8], is_intact: bool, expected: &Expected) -> &'static str {
        match (expected, self.rig.run_counted(frame)) {
            (Expected::Pass, (Fate::Passed, None)) => "passed",
            (Expected::Drop(name), (Fate::Dropped, Some(counter))) if *name == counter => counter,
            (Expected::Split, (Fate::Dropped, None | Some("slow_path_full"))) => "split",
            (&Expected::Forward(flow, packet), (Fate::Sent(sent), None)) => {
                let (owner, mode) = (self.owner(flow), SERVICES[usize::from(flow.ports[1] - 1000)].1);
                match self.rig.unpack(&sent, packet, !is_intact) {
                    Ok(mac) => assert_eq!((mac, mode), (self.rig.mac(owner), "l2")),
                    Err(outer) => {
                        assert_eq!((outer.to, outer.protocol == IpNumber::UDP), (owner, mode == "gue"));
                    }
                }
                mode
            }
            (&Expected::TooBig { mtu, packet }, (Fate::Sent(sent), Some("too_big"))) => {
                let (reply, is_ipv4) = (inspect::reply(&sent), packet[0] >> 4 == 4);
                let (kind, quoted) = if is_ipv4 { ([3, 4], 548) } else { ([2, 0], 1232) };
                assert_eq!(
                    (&reply.payload[..2], &reply.payload[4..8]),
                    (&kind[..], &(mtu as u32).to_be_bytes()[..])
                );
                assert_eq!(reply.payload[8..], packet[..quoted]);
                let octets = |ip| match ip {
                    IpAddr::V4(ip) => ip.octets().to_vec(),
                    IpAddr::V6(ip) => ip.octets().to_vec(),
                };
                assert!(
                    packet[if is_ipv4 { 12 } else { 8 }..]
                        .starts_with(&[octets(reply.to), octets(reply.from)].concat())
                );
                "too_big"
            }
            (_, outcome) => panic!("expected {expected:02x?}\ngot {outcome:02x?}\nfor {frame:02x?}"),
        }
    }
}

fn compare(top_keys: &str, holds_vips: bool, seed: u64) -> BTreeSet<&'static str> {
    let (judge, mut rng, mut seen) = (Judge::new(top_keys), Rng::with_seed(seed), BTreeSet::new());
    for case in 0..rounds(scaled(30_000), 1_000_000) as u32 {
        let mut model = Model { holds_vips, ..Model::default() };
        for packet in packets(&mut rng, case) {
            let (frame, is_intact) = frame(&mut rng, &packet);
            seen.insert(judge.judge(&frame, is_intact, &model.expect(&frame)));
        }
    }
    seen
}

#[test]
fn the_program_agrees_with_the_model() {
    let seen = compare("announce = 'none'", false, 1);
    let every_fate = "bad_icmp bad_ip_header bad_transport_header early_fragment gue ipip l2 no_service passed split too_big \
                      too_big_unanswered too_many_headers truncated";
    assert_eq!(seen, every_fate.split(' ').collect());
}

#[test]
fn a_host_that_holds_the_vip_gets_what_no_service_takes() {
    assert!(!compare("", true, 2).contains("no_service"));
}

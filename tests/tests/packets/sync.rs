//! Flow sync between two nodes that share no link but the one for sync, as behind different routers.

use std::collections::BTreeSet;
use std::mem::offset_of;
use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use lb_common::changes::RING_LEN;
use lb_common::cpu::Cpu;
use lb_tests::{Bench, Family, ROUTER, SMALL, Signal, VIP, eventually, scaled, shell, wait_for};
use lb_userspace::internal::api::PeerSyncStatus;

use crate::build::{ACK, Ends, FIN, Packet, RST, SYN};
use crate::flows::{backend, connect, web};
use crate::nat::{self, ends_of, inward};
use crate::rig::{Fate, Rig, flow};
use crate::{inspect, quic};

const SHARED_NAT: &str = "announce = 'route'\nnat_sources = '10.8.0.1'";

fn service(port: u16, keys: &str) -> String {
    let families = if keys.contains("nat'") { &Family::BOTH[..1] } else { &Family::BOTH };
    let vips: Vec<_> = families
        .iter()
        .flat_map(|&it| ["tcp", "udp"].map(|kind| format!("{}/{kind}", VIP.at(it, port))))
        .collect();
    let vips: Vec<_> =
        vips.into_iter().filter(|it| !keys.contains("affinity") || it.ends_with("udp")).collect();
    let backends = [0, 1, 2].map(|index| backend(index).to_string());
    format!(
        "[[service]]\nname = 'p{port}'\nvip = {vips:?}\ncheck = 'none'\n{keys}\nbackends = {backends:?}\n"
    )
}

/// The first has flow sync switched on by a reload, and the second from its start.
fn pair(top_keys: &str, services: &str) -> [Rig; 2] {
    let benches = [(); 2].map(|()| Bench::new(Family::V4, 0));
    let hosts = benches.each_ref().map(|bench| bench.balancer.host.clone());
    hosts[0].connect("sync", &hosts[1], "sync").unwrap();
    for (bench, number) in benches.iter().zip(1..) {
        shell(&bench.balancer.host, &format!("ip address add 10.9.0.{number}/24 dev sync"));
        std::fs::write(bench.balancer.file("sync.key"), "5a".repeat(32)).unwrap();
    }
    let (config, [first, second]) = (format!("{SMALL}{top_keys}\n{services}"), benches);
    let synced = format!("peers = ['10.9.0.1', '10.9.0.2']\nsync_key_file = 'sync.key'\n{config}");
    let first = Rig::start(first, &config.replace("sync_flows = 'all'", ""));
    first.bench.write_config(&synced);
    first.bench.lb("reload");
    let rigs = [first, Rig::start(second, &synced)];
    rigs.iter().for_each(|rig| rig.bench.balancer.await_sync().unwrap());
    rigs
}

fn peer_of(rig: &Rig) -> PeerSyncStatus {
    rig.bench.status().peers.remove(0).sync.unwrap()
}

/// Returns once each node has all that the other had.
fn flush(rig: &Rig) {
    assert_eq!(rig.bench.json("node drain --dry-run")["unconfirmed"], serde_json::json!([]));
}

/// Returns once the peer has entered what the packets of `send` have changed. Unlike `flush`, it starts no scan.
#[track_caller]
fn with_news<T>(from: &Rig, to: &Rig, send: impl FnOnce() -> T) -> T {
    let counts = || (peer_of(from).sent_records, peer_of(to).received_records);
    let (before, outcome) = (counts(), send());
    eventually("the news", || {
        let now = counts();
        now.0 > before.0 && now.0 - before.0 == now.1 - before.1 && now == counts()
    });
    outcome
}

/// A backend's packet, which must go to the client by this node's own router.
#[track_caller]
fn reply(rig: &Rig, packet: &Packet) -> Packet {
    let (Fate::Sent(sent), None) = rig.run_counted(&packet.frame()) else { panic!("no reply was sent") };
    let ethernet = inspect::ethernet(&sent);
    assert_eq!(ethernet.to, rig.mac(ROUTER.0.into()));
    Packet(ethernet.payload.into())
}

fn live_flows(rig: &Rig) -> u32 {
    rig.bench.status().services.iter().flat_map(|it| &it.backends).map(|it| it.flows).sum()
}

#[test]
fn a_nat_flow_works_with_each_direction_through_another_node() {
    let [first, second] = pair(SHARED_NAT, &(service(80, "mode = 'fullnat'") + &service(81, "mode = 'nat'")));
    for outer in [flow(Family::V4, 80, 1), flow(Family::V4, 81, 1)] {
        let inner = with_news(&first, &second, || ends_of(&inward(&first, &outer.tcp(SYN, 0))));
        // The client's ACK overtakes the news of the answer.
        second.bench.daemon.as_ref().unwrap().signal(Signal::SIGSTOP).unwrap();
        assert_eq!(ends_of(&reply(&second, &inner.reversed().tcp(SYN | ACK, 0))), outer.reversed());
        inward(&first, &outer.tcp(ACK, 0));
        second.bench.daemon.as_ref().unwrap().signal(Signal::SIGCONT).unwrap();
        let explain = format!("explain {} {}", outer.from, outer.to);
        let has_state = |state: &str| {
            [&first, &second].iter().all(|it| it.bench.json(&explain)["flow"]["state"] == state)
        };
        eventually("both to have it established", || has_state("established"));
        inward(&first, &outer.tcp(FIN | ACK, 0));
        reply(&second, &inner.reversed().tcp(FIN | ACK, 0));
        eventually("both to have it closing", || has_state("closing"));
    }

    // A reply with no record never reaches the host, whose own ports stay its own.
    let unknown = |port| Ends { from: (backend(0), 80).into(), to: ([10, 8, 0, 1], port).into() };
    assert_eq!(
        second.run_counted(&unknown(2000).tcp(SYN | ACK, 0).frame()),
        (Fate::Dropped, Some("nat_unknown_reply"))
    );
    assert_eq!(second.run(&unknown(22).tcp(ACK, 0).frame()), Fate::Passed);
}

#[test]
fn nodes_that_share_a_source_never_give_one_port_to_two_flows() {
    let services = service(80, "mode = 'fullnat'").replace("\"10.7.0.2\", \"10.7.0.3\"", "");
    let mut rigs = pair(&format!("{SHARED_NAT}\nnat_ports = '2000-2039'"), &services);
    // With no daemon, neither hears of the other's records.
    rigs.iter_mut().for_each(|rig| rig.bench.stop(Signal::SIGKILL));
    let mut ports = BTreeSet::new();
    for (rig, first) in rigs.iter().zip([0, 100]) {
        ports.extend(
            (first..first + 20).map(|number| nat::connect(rig, flow(Family::V4, 80, number)).from.port()),
        );
        assert!(nat::is_refused(rig, flow(Family::V4, 80, first + 20)));
    }
    assert_eq!(ports, (2000..2040).collect());

    rigs.iter_mut().for_each(Rig::restart);
    rigs.iter().for_each(|rig| rig.bench.balancer.await_sync().unwrap());
    for number in (0..20).chain(100..120) {
        let [one, other] =
            rigs.each_ref().map(|rig| ends_of(&inward(rig, &flow(Family::V4, 80, number).tcp(ACK, 0))));
        assert_eq!(one, other);
    }
}

#[test]
fn remembered_clients_quic_ids_and_udp_flows_reach_the_peer() {
    // On an emulated CPU, a restart can outlast UDP's default timeout.
    let services = [
        service(80, "mode = 'ipip'\naffinity = 'quic'\nidle_timeout = '1h'"),
        service(81, "mode = 'ipip'\npick = 'round-robin'\npersistence = '10m'"),
        service(82, "mode = 'ipip'\npick = 'round-robin'\nidle_timeout = '1h'"),
    ];
    let [first, mut second] = pair("", &services.concat());
    let ends = |port, number: u32| flow(Family::BOTH[number as usize % 2], port, number);
    let open = |numbers: std::ops::Range<u32>| -> Vec<[IpAddr; 3]> {
        let open = |number| {
            let remembered = connect(&first, ends(81, 14 * number + number % 2));
            // With its flow closed, only the client's own record can lead it back.
            first.send(&ends(81, 14 * number + number % 2).tcp(RST, 0));
            [
                quic::connect(&first, ends(80, number), &quic::server_id(number)),
                remembered,
                first.send(&ends(82, number).udp(0)),
            ]
        };
        numbers.map(open).collect()
    };
    // Some go as news, and some in a snapshot to a node that has lost all.
    let mut backends = open(0..20);
    second.bench.stop(Signal::SIGTERM);
    second.restart();
    second.bench.balancer.await_sync().unwrap();
    backends.extend(with_news(&first, &second, || open(20..40)));
    for (backends, number) in backends.into_iter().zip(0..).collect::<Vec<_>>().into_iter().rev() {
        let found = [
            quic::send(&second, ends(80, 1000 + number), &quic::short(&quic::server_id(number), 1)),
            connect(&second, ends(81, 14 * number + number % 2 + 2)),
            second.send(&ends(82, number).udp(0)),
        ];
        assert_eq!(found, backends, "client {number}");
    }
}

#[test]
fn a_flow_stays_live_at_the_peer_for_as_long_as_it_talks() {
    let [first, second] = pair("", &service(80, "mode = 'ipip'\npick = 'round-robin'\nidle_timeout = '5s'"));
    (0..2).for_each(|number| _ = connect(&first, web(number)));
    flush(&first);
    let idle_flows =
        |rig: &Rig| rig.bench.status().services[0].backends.iter().map(|it| it.idle_flows).sum::<u32>();
    eventually("the silent one to go idle on both", || {
        first.send(&web(0).tcp(ACK, 0));
        idle_flows(&first) > 0 && idle_flows(&second) > 0
    });
    eventually("the other to be live", || {
        first.send(&web(0).tcp(ACK, 0));
        live_flows(&second) == 1
    });
    eventually("that to go idle too", || idle_flows(&first) + idle_flows(&second) == 4);
}

#[test]
fn what_overflows_is_counted_and_caught_up() {
    let [first, second] = pair("", &service(80, "mode = 'ipip'\npick = 'round-robin'"));
    let daemon = first.bench.daemon.as_ref().unwrap();
    daemon.signal(Signal::SIGSTOP).unwrap();
    let backends: Vec<_> = (0..scaled(300) as u32).map(|number| connect(&first, web(number))).collect();
    // As if the CPUs had gone round their rings, and written other changes over these.
    for cpu in first.cpus.each() {
        (0..RING_LEN / 2)
            .for_each(|pair| cpu.word(offset_of!(Cpu, changes.ring) + 8 * pair).store(0, Ordering::SeqCst));
        cpu.word(offset_of!(Cpu, changes.head)).fetch_add(2 * RING_LEN as u64, Ordering::SeqCst);
    }
    daemon.signal(Signal::SIGCONT).unwrap();
    eventually("the flows", || live_flows(&second) as usize == backends.len());
    assert!(first.bench.status().sync.unwrap().overflows > 0);
    assert!(
        backends.iter().zip(0..).all(|(&backend, number)| second.send(&web(number).tcp(ACK, 0)) == backend)
    );
}

#[test]
fn the_last_flows_of_a_burst_are_sent_with_no_scan() {
    let [first, second] = pair("sync_flows = 'all'", &service(80, "mode = 'ipip'\nidle_timeout = '1h'"));
    flush(&first);
    first.forget_flows();
    // The daemon's other looks at the table, which apply the notes too, come 10 s apart.
    let (daemon, deadline) = (first.bench.daemon.as_ref().unwrap(), Instant::now() + Duration::from_secs(25));
    for count in 1..=6 {
        daemon.signal(Signal::SIGSTOP).unwrap();
        first.defer_notes();
        first.send(&web(count).udp(0));
        daemon.signal(Signal::SIGCONT).unwrap();
        let left = deadline.saturating_duration_since(Instant::now());
        wait_for("the flow", left, || Ok((live_flows(&second) == count).then_some(()))).unwrap();
    }
}

#[test]
fn a_copy_takes_its_slot_off_the_fast_path() {
    let [first, second] = pair("", &service(80, "mode = 'ipip'"));
    second.bench.lb(&format!("backend drain {}", backend(0)));
    second.forget_flows();
    let backends: Vec<_> = (0..60).map(|number| connect(&first, web(number))).collect();
    flush(&first);
    let found: Vec<_> = (0..60).map(|number| second.send(&web(number).tcp(ACK, 0))).collect();
    assert!(backends.contains(&backend(0)) && found == backends);
}

//! Backends pass on the packets of connections that a balancer has forgotten, or never knew.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use lb_tests::{
    Addresses, Agent, Bench, CLIENT, Family, Fleet, Server, Signal, VIP, eventually, pool, shell,
};
use socket2::{Domain, Protocol, Socket, Type};

/// How many of 1,000 connections two drains, an add and a node's failure break.
fn broken_by_changes_and_a_failure(family: Family, keys: &str) -> usize {
    let mut fleet = Fleet::serving(family, 5, 3, &format!("mode = 'gue'\n{keys}\n{}", pool(family, 0..4)));
    let mut crowd = fleet.crowd(400);
    for (node, verb, backend) in [(0, "drain", 0), (1, "drain", 1), (2, "add", 4)] {
        fleet.lb(node, &format!("backend {verb} {}", fleet.address(backend)));
        fleet.await_agreement();
        crowd.0.append(&mut fleet.crowd(200).0);
    }
    fleet.fail(0);
    fleet.await_routes(&[1, 2]);
    crowd.count_broken() + crowd.count_broken()
}

#[test]
fn connections_survive_overlapping_changes_and_a_failure() {
    assert_eq!(broken_by_changes_and_a_failure(Family::V6, "second_chance = true"), 0);
}

#[test]
fn they_survive_with_no_flow_table_too() {
    assert_eq!(broken_by_changes_and_a_failure(Family::V4, "second_chance = true\ntracking = 'none'"), 0);
}

#[test]
fn without_a_second_chance_some_break() {
    assert!(broken_by_changes_and_a_failure(Family::V4, "") > 100);
}

#[test]
fn a_node_that_joins_during_changes_learns_their_history() {
    let keys = format!("mode = 'gue'\nsecond_chance = true\n{}", pool(Family::V4, 0..3));
    let mut fleet = Fleet::serving(Family::V4, 4, 1, &keys);
    let mut crowd = fleet.crowd(300);
    for change in ["add 10.0.1.4", "drain 10.0.1.1"] {
        fleet.lb(0, &format!("backend {change}"));
        crowd.0.append(&mut fleet.crowd(100).0);
    }
    fleet.push(&keys.replace(", \"10.0.1.2\"", ""), "");
    fleet.start(1);
    fleet.fail(0);
    fleet.await_routes(&[1]);
    assert_eq!(crowd.count_broken(), 0);
    assert!(crowd.spread(4).iter().all(|&it| it > 20));
}

/// One balancer with no flow table, which has only the first backend in its pool.
fn lone(family: Family, backends: usize) -> (Bench, Vec<Agent>) {
    let mut bench = Bench::new(family, backends);
    let agents = bench.site.backends.iter().map(Agent::unwrapping).collect();
    let service = format!("[[service]]\nname = 'web'\nvip = '{}'\nmode = 'gue'\n", VIP.at(family, 80));
    bench.write_config(&format!(
        "{}{service}second_chance = true\ntracking = 'none'\n{}",
        lb_tests::SMALL,
        pool(family, 0..1)
    ));
    bench.start();
    (bench, agents)
}

/// Gives every slot of the backend before it to this one.
fn hand_over(bench: &Bench, backend: usize) {
    bench.lb(&format!("backend add {}", bench.address(backend)));
    bench.lb(&format!("backend drain {}", bench.address(backend - 1)));
}

#[test]
fn a_slot_remembers_three_owners_through_a_crash_and_no_more() {
    let (mut bench, _agents) = lone(Family::V4, 5);
    let mut first = bench.crowd(20);
    hand_over(&bench, 1);
    let mut second = bench.crowd(20);
    (2..4).for_each(|backend| hand_over(&bench, backend));
    bench.stop(Signal::SIGKILL);
    bench.start();
    assert_eq!((first.count_broken(), second.count_broken()), (0, 0));
    hand_over(&bench, 4);
    assert_eq!((first.count_broken(), second.count_broken()), (20, 0));
}

#[test]
fn a_handshake_ends_with_the_backend_that_began_it() {
    for (family, cookies) in [(Family::V4, "0"), (Family::V4, "2"), (Family::V6, "2")] {
        let (bench, _agents) = lone(family, 2);
        bench.site.backends[0].sysctl("ipv4/tcp_syncookies", cookies).unwrap();
        let rules = "table inet hold { chain out { type filter hook output priority 0; tcp flags & syn == 0 drop; }; }";
        shell(&bench.site.client, &format!("nft '{rules}'"));
        let mut stream = bench.site.client.enter(|| Ok(TcpStream::connect(VIP.at(family, 80))?)).unwrap();
        hand_over(&bench, 1);
        shell(&bench.site.client, "nft delete table inet hold");
        let mut answer = [9];
        stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        stream.write_all(b"?").and_then(|()| stream.read_exact(&mut answer)).unwrap();
        assert_eq!(answer, [0], "{family:?}, tcp_syncookies = {cookies}");
    }
}

#[test]
fn an_icmp_error_follows_its_connection() {
    for (family, network) in [(Family::V4, "198.51.100.2"), (Family::V6, "2001:db8:c::2")] {
        let (bench, _agents) = lone(family, 2);
        let mut stream = bench.crowd(1).0.remove(0).stream;
        hand_over(&bench, 1);
        // The answer gets through only once its backend has heard of this.
        shell(&bench.site.router, &format!("ip route add {network} dev outside mtu lock 1280"));
        let mut answer = [9; 6000];
        stream.write_all(&[b'?'; 6000]).and_then(|()| stream.read_exact(&mut answer)).unwrap();
        assert!(
            answer == [0; 6000]
                && shell(&bench.site.backends[0], &format!("ip route get {network}")).contains("mtu 1280")
        );
    }
}

#[test]
fn a_packet_that_nobody_wants_gets_one_reset() {
    let (bench, _agents) = lone(Family::V4, 3);
    (1..3).for_each(|backend| hand_over(&bench, backend));
    let raw =
        bench.site.client.enter(|| Ok(Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::TCP))?)).unwrap();
    raw.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    for port in 40_000..40_020 {
        let mut ack = etherparse::TcpHeader::new(port, 80, 1, 1000);
        (ack.ack, ack.acknowledgment_number) = (true, 7);
        ack.checksum = ack.calc_checksum_ipv4_raw(CLIENT.0.octets(), VIP.0.octets(), &[]).unwrap();
        raw.send_to(&ack.to_bytes(), &SocketAddr::from((VIP.0, 0)).into()).unwrap();
        let mut reply = [0; 100];
        let len = (&raw).read(&mut reply).unwrap();
        let (reset, _) = etherparse::TcpHeader::from_slice(&reply[20..len]).unwrap();
        assert!(reset.rst && reset.destination_port == port, "{reset:?}");
    }
    // The last that it is passed to is the slot's owner again.
    let resets = |backend: usize| shell(&bench.site.backends[backend], "nstat -asz TcpOutRsts");
    eventually("the resets to be counted", || {
        resets(2).split_whitespace().nth(2).unwrap().parse::<u32>().unwrap() >= 20
    });
}

/// With a flow table, and a check of port 81 that lasts as long as each server does.
fn tracking(backends: usize, active: usize) -> (Bench, Vec<Agent>, Vec<Option<Server>>) {
    let mut bench = Bench::new(Family::V4, backends);
    let agents = bench.site.backends.iter().map(Agent::unwrapping).collect();
    let checked = |it: usize| {
        Server::start(&bench.site.backends[it], 0, &[Addresses::backend(it).at(Family::V4, 81)]).ok()
    };
    let servers = (0..backends).map(checked).collect();
    bench.write_config(&format!(
        "{}[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\nmode = 'gue'\nsecond_chance = true\n\
         check = {{ kind = 'tcp', port = 81, interval = '100ms' }}\n{}",
        lb_tests::SMALL,
        pool(Family::V4, 0..active)
    ));
    bench.start();
    (bench, agents, servers)
}

#[test]
fn a_new_node_keeps_the_connections_of_a_backend_that_fails_its_check() {
    let (mut bench, _agents, mut checked) = tracking(2, 2);
    let mut crowd = bench.crowd(60);
    checked[0] = None;
    bench.await_backend(0, |it| it.slots == 0);
    assert_eq!(crowd.count_broken(), 0);
    let report = bench.json("node drain --dry-run");
    assert_eq!([&report["dependent_flows"], &report["second_chance_flows"]], [crowd.spread(1)[0]; 2]);
    bench.stop(Signal::SIGTERM);
    bench.start();
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_connection_outlives_the_backend_that_passed_it_on() {
    let (mut bench, _agents, _checked) = tracking(3, 3);
    bench.lb("backend drain 10.0.1.2");
    bench.lb("backend drain 10.0.1.3");
    let mut crowd = bench.crowd(40);
    // A node that has never seen them tracks them with whoever owns their slots now.
    bench.stop(Signal::SIGTERM);
    bench.start();
    ["enable 10.0.1.2", "enable 10.0.1.3", "drain 10.0.1.1"]
        .iter()
        .for_each(|it| _ = bench.lb(&format!("backend {it}")));
    assert_eq!(crowd.count_broken(), 0);
    assert!(bench.backend(1).flows > 5);
    bench.site.backends[1].set_up("eth0", false).unwrap();
    bench.await_backend(1, |it| it.slots == 0);
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn what_a_second_chance_cannot_do_is_refused_or_warned_of() {
    let (bench, _agents, _checked) = tracking(1, 1);
    let config = std::fs::read_to_string(bench.balancer.file("lb.toml")).unwrap();
    for (from, to, words) in [
        ("'gue'", "'ipip'", "only GUE"),
        (":80'", ":80/udp'", "only of its TCP"),
        ("backends = [", "backends = ['2001:db8:1::1:1', ", "one IP family"),
        ("backends", "on_down = 'reset'\nbackends", "only passed on"),
    ] {
        bench.write_config(&config.replace(from, to));
        bench.refusal("reload").says(1, words);
    }
    bench.write_config(&format!("hash_key = 'another'\n{config}"));
    assert!(bench.json("reload --dry-run")["warnings"][0].as_str().unwrap().contains("loses the history"));
}

//! Next hops heal by themselves.

use std::io::Write;

use lb_tests::{Addresses, Bench, Datagrams, Family, ROUTER, Signal, VIP, eventually, shell};

#[test]
fn a_flushed_table_and_changed_macs_heal() {
    for family in Family::BOTH {
        let bench = Bench::serving(family, 2, 2, "check = 'none'");
        let mut crowd = bench.crowd(40);
        shell(&bench.balancer.host, "ip neighbour flush all");
        assert_eq!(crowd.count_broken(), 0);
        bench.site.backends[0].set_mac("eth0", [2, 0, 0, 0, 7, 7]).unwrap();
        bench.await_backend(0, |it| it.next_hop.as_ref().unwrap().mac == "02:00:00:00:07:07");
        assert_eq!(crowd.count_broken(), 0);
        bench.balancer.host.set_mac("eth0", [2, 0, 0, 0, 8, 8]).unwrap();
        shell(&bench.site.router, "ip neighbour flush dev lan");
        assert_eq!(crowd.count_broken(), 0);
    }
}

#[test]
fn our_own_mac_changing_while_the_daemon_is_away_resets_no_connection() {
    let mut bench = Bench::serving(Family::V4, 1, 1, "");
    let mut crowd = bench.crowd(5);
    bench.stop(Signal::SIGKILL);
    bench.balancer.host.set_mac("eth0", [2, 0, 0, 0, 8, 8]).unwrap();
    shell(&bench.site.router, "ip neighbour flush dev lan");
    crowd.0.iter_mut().for_each(|it| it.stream.write_all(b"?").unwrap());
    bench.start();
    assert_eq!(crowd.count_broken(), 0);
    assert!(bench.status().drops["not_our_mac"] >= 5);
}

#[test]
fn a_flap_of_our_link_moves_no_flow_and_marks_nobody_down() {
    let bench =
        Bench::serving(Family::V6, 3, 3, "check = { kind = 'syn', interval = '100ms', timeout = '1s' }");
    let (mut crowd, flows) =
        (bench.crowd(30), Datagrams::open(&bench.site.client, VIP.at(Family::V6, 80), 30));
    let (before, host) = (flows.exchange(b"x"), &bench.balancer.host);
    host.set_up("eth0", false).unwrap();
    eventually("the link to show as down", || !bench.status().interfaces[0].up);
    bench.refusal("backend drain 2001:db8:1::1:1 --wait --timeout 1500ms").says(3, "gave up");
    host.set_up("eth0", true).unwrap();
    // The kernel drops IPv6 addresses and all routes with the link; lb restores only its VIP.
    host.remove_address("eth0", Addresses::balancer(0).nets(16)[0]).unwrap();
    host.settle(Addresses::balancer(0), 16, ROUTER).unwrap();
    eventually("the VIP to be held again", || bench.traces() == [true; 3]);
    assert_eq!((crowd.count_broken(), flows.exchange(b"x")), (0, before));
    assert!(!bench.log().contains("backend is down"));
}

#[test]
fn an_interface_that_is_made_again_gets_the_program_again() {
    let bench = Bench::serving(Family::V4, 2, 2, "");
    let mut crowd = bench.crowd(20);
    shell(&bench.balancer.host, "ip link delete eth0");
    eventually("the interface to show as missing", || bench.lb("status").contains("eth0: missing"));
    bench.site.plug(&bench.balancer.host, "again", Addresses::balancer(0)).unwrap();
    shell(&bench.site.router, "ip neighbour flush dev lan");
    eventually("the program and the VIP", || bench.traces() == [true; 3]);
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_backend_with_no_next_hop_gets_no_flows_until_it_has_one() {
    let mut bench = Bench::new(Family::V4, 2);
    bench.site.backends[1].remove_address("eth0", Addresses::backend(1).nets(16)[0]).unwrap();
    bench.configure("backends = ['10.0.1.1', '10.0.1.2']\ncheck = 'none'");
    bench.start();
    assert_eq!(bench.backend(1).reason.unwrap(), "no next hop: it does not answer ARP on eth0");
    assert_eq!(bench.takers(), [0]);
    shell(
        &bench.site.backends[1],
        "ip address add 10.0.1.2/16 dev eth0; ip route add default via 10.0.0.254",
    );
    bench.await_backend(1, |it| it.slots > 0);
    assert_eq!(bench.takers(), [0, 1]);
    shell(&bench.balancer.host, "ip route add unreachable 10.0.1.1");
    bench.await_backend(0, |it| it.reason.as_deref() == Some("no next hop: this host has no route to it"));
    bench.refusal("backend add 10.7.0.1").says(1, "not on the same link as eth0");
}

//! What a new flow in mode `fullnat` takes when no port or record is free.

use lb_tests::{Family, Signal, eventually, scaled};

use crate::build::{ACK, Ends, FIN, RST, SYN};
use crate::nat::{connect, ends_of, inward, is_refused, outward, rig};
use crate::rig::{Rig, flow, move_to_cpu};

/// A SYN whose client never answers the backend.
fn half_open(rig: &Rig, outer: Ends) -> Ends {
    let inner = ends_of(&inward(rig, &outer.tcp(SYN, 0)));
    outward(rig, &inner.reversed().tcp(SYN | ACK, 0));
    inner
}

#[test]
fn stalled_and_ended_flows_go_first_then_half_closed_and_idle_ones_and_never_live_ones() {
    let rig = rig("nat_ports = '2000-2004'");
    for family in Family::BOTH {
        let outer = |number| flow(family, 80, number);
        let [live, idle, half_closed] = [0, 1, 2].map(|number| connect(&rig, outer(number)));
        outward(&rig, &half_closed.reversed().tcp(FIN | ACK, 0));
        rig.age(800);
        assert_eq!(ends_of(&inward(&rig, &outer(0).tcp(ACK, 0))), live);
        rig.age(200);
        let ended = connect(&rig, outer(3));
        outward(&rig, &ended.reversed().tcp(RST, 0));
        rig.age(3);
        let stalled = half_open(&rig, outer(4));
        rig.age(3);
        // A repeated SYN-ACK does not renew it.
        outward(&rig, &stalled.reversed().tcp(SYN | ACK, 0));

        let taken = [5, 6, 7, 8].map(|number| connect(&rig, outer(number)));
        assert_eq!(taken, [ended, stalled, half_closed, idle]);
        assert!(is_refused(&rig, outer(9)));
        assert_eq!(ends_of(&outward(&rig, &live.reversed().tcp(ACK, 0))), outer(0).reversed());
    }
}

#[test]
fn a_flood_takes_only_a_few_idle_connections_and_real_clients_take_them_all() {
    let rig = rig("nat_ports = '2000-2299'");
    move_to_cpu(0);
    let outer = |number| flow(Family::V4, 80, number);
    let idle: Vec<_> = (0..2000).map(outer).filter(|&it| !is_refused(&rig, it)).take(300).collect();
    idle.iter().for_each(|&it| _ = connect(&rig, it));
    rig.age(1000);
    (3000..3100).for_each(|number| _ = connect(&rig, outer(number)));
    let before = rig.bench.status().services[0].backends[0].idle_flows;
    (5000..5000 + scaled(1000) as u32).for_each(|number| _ = is_refused(&rig, outer(number)));
    let lost = before - rig.bench.status().services[0].backends[0].idle_flows;
    assert!(before > 150 && u64::from(lost) <= lb_common::nat::MAX_DEBT, "{lost} of {before}");
}

#[test]
fn a_flow_that_its_backend_has_closed_holds_up_no_drain_and_can_still_send() {
    let (rig, outer) = (rig(""), flow(Family::V4, 80, 0));
    let inner = connect(&rig, outer);
    outward(&rig, &inner.reversed().tcp(FIN | ACK, 0));
    let flows = || rig.bench.status().services[0].backends[0].flows;
    assert_eq!(flows(), 1);
    rig.age(300);
    assert_eq!(flows(), 0);
    assert_eq!((ends_of(&inward(&rig, &outer.tcp(ACK, 9))), flows()), (inner, 1));
}

#[test]
fn a_service_whose_new_flows_are_refused_is_not_ready_and_its_node_keeps_the_flows_it_has() {
    let rig = rig("nat_ports = '2000'");
    connect(&rig, flow(Family::V4, 80, 0));
    eventually("the service to be unready", || {
        assert!(is_refused(&rig, flow(Family::V4, 80, 1)));
        rig.bench.json("status")["services"][0]["obstacle"]["cause"] == "nat_full"
    });
    // The second service has the same backend, and those in IPv6 have another.
    let status = rig.bench.status();
    let are_ready: Vec<_> = status.services.iter().map(|it| it.obstacle.is_none()).collect();
    assert_eq!((are_ready, status.obstacle), (vec![false, false, true, true], None));

    connect(&rig, flow(Family::V6, 80, 0));
    eventually("every service to be unready", || {
        assert!(Family::BOTH.into_iter().all(|family| is_refused(&rig, flow(family, 80, 1))));
        rig.bench.status().services.iter().all(|it| it.obstacle.is_some())
    });
    assert_eq!(rig.bench.status().obstacle, None);
}

#[test]
fn a_full_table_recovers_from_a_burst_of_syns_and_grows_with_its_flows() {
    let mut rig = rig("max_nat_flows = 600");
    let outer = |number| flow(Family::V6, 80, number);
    let quiet: Vec<_> = (0..100).map(|number| (outer(number), connect(&rig, outer(number)))).collect();
    rig.age(1000);
    for number in 1000..2100 {
        if !is_refused(&rig, outer(number)) {
            half_open(&rig, outer(number));
        }
    }
    rig.age(3);
    let newer: Vec<_> = (3000..3100).map(|number| (outer(number), connect(&rig, outer(number)))).collect();

    rig.bench.stop(Signal::SIGKILL);
    let config = std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    rig.bench.write_config(&config.replace("max_nat_flows = 600", "max_nat_flows = 2000"));
    rig.restart();
    assert_eq!(rig.bench.status().nat_table.unwrap().records, 3000);
    for (outer, inner) in quiet.into_iter().chain(newer) {
        assert_eq!(ends_of(&outward(&rig, &inner.reversed().tcp(ACK, 0))), outer.reversed());
        assert_eq!(ends_of(&inward(&rig, &outer.tcp(ACK, 0))), inner);
    }
    connect(&rig, outer(4000));
}

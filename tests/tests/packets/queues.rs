//! Flows whose packets are still in a CPU's queue of notes.

use std::net::IpAddr;

use lb_common::queue::{BUSY_NOTES, QUEUE_LEN};
use lb_tests::Signal;

use crate::build::{ACK, Ends, FIN, SYN};
use crate::flows::{backend, connect, web};
use crate::rig::{Rig, move_to_cpu};

/// Fewer than a queue holds.
const FLOWS: u32 = 20;

/// Begins TCP and UDP flows with one packet each, and leaves all their notes in the first CPU's queue.
fn queue_flows(rig: &Rig, first: u32) -> Vec<IpAddr> {
    move_to_cpu(0);
    rig.empty_queues();
    rig.defer_notes();
    let backends = send_flows(rig, first);
    assert_eq!(rig.queued_notes(), u64::from(FLOWS));
    move_to_cpu(1);
    backends
}

fn send_flows(rig: &Rig, first: u32) -> Vec<IpAddr> {
    let packet = |number: u32| if number % 4 < 2 { web(number).tcp(ACK, 0) } else { web(number).udp(1) };
    (first..first + FLOWS).map(|number| rig.send(&packet(number))).collect()
}

fn live_flows(rig: &Rig) -> u32 {
    rig.bench.status().services[0].backends.iter().map(|backend| backend.flows).sum()
}

fn state(rig: &Rig, ends: Ends) -> String {
    rig.bench.json(&format!("explain {} {}", ends.from, ends.to))["flow"]["state"].as_str().unwrap().into()
}

#[test]
fn a_queued_flow_keeps_its_backend_on_another_cpu_through_every_change() {
    let rig = Rig::of_one_service(10_000, 2, "");
    let config = || std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    let reload = |config: String| {
        rig.bench.write_config(&config);
        rig.bench.lb("reload");
    };
    let changes: [(&str, &dyn Fn()); 5] = [
        ("a new backend", &|| _ = rig.bench.lb(&format!("backend add {} --weight 5", backend(2)))),
        ("a drain", &|| _ = rig.bench.lb(&format!("backend drain {}", backend(2)))),
        ("another hash key", &|| reload(format!("hash_key = 'another'\n{}", config()))),
        ("another affinity", &|| reload(config() + "affinity = 'client'\n")),
        ("no backend that takes flows", &|| {
            (0..2).for_each(|it| _ = rig.bench.lb(&format!("backend drain {} --force", backend(it))));
        }),
    ];
    for (first, (name, change)) in (0..).step_by(100).zip(changes) {
        // Earlier flows must not keep slots mixed, or these would not be queued.
        rig.forget_flows();
        let before = queue_flows(&rig, first);
        change();
        assert_eq!(send_flows(&rig, first), before, "after {name}");
    }
}

#[test]
fn counts_and_listings_include_queued_flows_and_count_each_once() {
    let mut rig = Rig::of_one_service(1000, 2, "");
    queue_flows(&rig, 0);
    assert_eq!(live_flows(&rig), FLOWS);
    queue_flows(&rig, 100);
    assert_eq!(rig.bench.lb("flows --json").lines().count(), 2 * FLOWS as usize);
    queue_flows(&rig, 200);
    assert_eq!(state(&rig, web(200)), "half-open");
    queue_flows(&rig, 300);
    rig.bench.stop(Signal::SIGKILL);
    rig.restart();
    // The CPU must not apply again what the daemon has: a second packet would establish a flow.
    move_to_cpu(0);
    (0..QUEUE_LEN).for_each(|_| _ = rig.send(&web(0).tcp(ACK, 0)));
    let new_flows: u64 = rig.bench.status().services[0].backends.iter().map(|it| it.new_flows).sum();
    assert_eq!((new_flows, state(&rig, web(300))), (4 * u64::from(FLOWS), "half-open".into()));
}

#[test]
fn a_drain_waits_for_a_queued_flow() {
    let rig = Rig::of_one_service(1000, 1, "");
    queue_flows(&rig, 0);
    rig.bench
        .refusal(&format!("backend drain {} --force --wait --timeout 1s", backend(0)))
        .says(3, "20 live flows left");
}

#[test]
fn a_queued_fin_does_not_close_the_next_connection_on_its_ports() {
    let rig = Rig::of_one_service(1000, 2, "");
    // With the FIN's CPU, and with another.
    for (ends, next_cpu) in [(web(0), 0), (web(1), 1)] {
        move_to_cpu(0);
        connect(&rig, ends);
        rig.empty_queues();
        rig.defer_notes();
        rig.send(&ends.tcp(FIN | ACK, 0));
        assert_eq!(rig.queued_notes(), 1);
        move_to_cpu(next_cpu);
        connect(&rig, ends);
        assert_eq!(state(&rig, ends), "established");
    }
}

#[test]
fn a_packet_does_not_overtake_the_queued_ones_of_its_flow() {
    let (rig, ends) = (Rig::of_one_service(1000, 2, ""), web(0));
    move_to_cpu(0);
    connect(&rig, ends);
    rig.empty_queues();
    rig.defer_notes();
    rig.send(&ends.tcp(FIN | ACK, 0));
    // Behind the FIN, this starts a new connection. Before it, it would be a repeat.
    rig.send(&ends.tcp(SYN, 0));
    assert_eq!(state(&rig, ends), "half-open");
}

#[test]
fn a_busy_cpu_queues_its_notes_and_a_quiet_one_does_not() {
    let rig = Rig::of_one_service(1000, 2, "");
    move_to_cpu(0);
    rig.send(&web(0).udp(0));
    assert_eq!(rig.queued_notes(), 0);
    let frame = web(0).udp(0).frame();
    lb_tests::eventually("notes to queue", || {
        rig.count_recent_notes(BUSY_NOTES - 2);
        (0..5).for_each(|_| drop(rig.run(&frame)));
        rig.queued_notes() > 0
    });
}

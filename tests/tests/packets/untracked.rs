//! Flows that a flood has kept out of the flow table, and how the table recovers.

use lb_tests::{Refusal, Signal, eventually};

use crate::build::{ACK, Ends, FIN, SYN};
use crate::flows::{backend, connect, web};
use crate::rig::Rig;

const FLOOD: u32 = 1 << 24;
/// The smallest table has 512 entries.
const MAX_FLOWS: u32 = 300;

/// Fills the table with fake flows of two packets.
fn flood(rig: &Rig) {
    for number in FLOOD..FLOOD + 1000 {
        let frame = web(number).tcp(ACK, 0).frame();
        (0..2).for_each(|_| drop(rig.run(&frame)));
    }
}

/// One quiet connection to the first backend, whose SYN skips the table. Its entry counts for 10 s only.
fn connect_during_a_flood(rig: &Rig) {
    rig.set_flooded(true);
    assert!((0..100).map(web).any(|ends| connect(rig, ends) == backend(0)));
    rig.set_flooded(false);
    rig.age(12);
}

#[test]
fn handshakes_overlap_safely_once_a_flood_has_gone_idle() {
    let rig = Rig::of_one_service(MAX_FLOWS, 2, "");
    flood(&rig);
    rig.age(1000);
    let used = || rig.bench.status().flow_table.used;
    eventually("the sweep to make room", || used() <= u64::from(MAX_FLOWS) + 5);
    assert!(used() >= u64::from(MAX_FLOWS) - 5, "it forgot more idle flows than it had to");
    // All SYNs come before any ACK, and then the connections are quiet.
    let before: Vec<_> = (0..40).map(|number| rig.send(&web(number).tcp(SYN, 0))).collect();
    (0..40).for_each(|number| _ = rig.send(&web(number).tcp(ACK, 0)));
    rig.age(12);
    let live: u32 = rig.bench.status().services[0].backends.iter().map(|it| it.flows).sum();
    rig.bench.lb(&format!("backend drain {}", backend(0)));
    let after: Vec<_> = (0..40).map(|number| rig.send(&web(number).tcp(ACK, 0))).collect();
    assert_eq!((live, after), (40, before));
}

#[test]
fn no_command_says_that_no_flow_is_left_while_some_may_be_untracked() {
    let mut rig = Rig::of_one_service(MAX_FLOWS, 2, "");
    assert!(rig.bench.lb("node drain --dry-run").contains("0 of 0 live flows"));
    connect_during_a_flood(&rig);
    rig.bench.lb(&format!("backend add {}", backend(2)));
    for has_restarted in [false, true] {
        rig.bench.refusal(&format!("backend remove {}", backend(0))).says(1, "may have untracked flows");
        assert!(rig.bench.lb("node drain --dry-run").contains("it is unknown how many flows"));
        if !has_restarted {
            rig.bench.stop(Signal::SIGKILL);
            rig.restart();
        }
    }
    // This one came after the flood.
    connect(&rig, web(1000));
    rig.age(1000);
    rig.bench.lb(&format!("backend remove {}", backend(2)));
}

#[test]
fn only_the_backend_that_got_an_untracked_packet_is_suspect() {
    let rig = Rig::of_one_service(MAX_FLOWS, 2, "");
    (0..20).for_each(|number| _ = connect(&rig, web(number)));
    rig.set_flooded(true);
    let flooded = rig.send(&web(FLOOD).tcp(SYN, 0));
    for it in &rig.bench.json("status")["services"][0]["backends"].as_array().unwrap()[..2] {
        assert_eq!(it["untracked_flows"] == "live", it["address"] == flooded.to_string(), "{it}");
    }
}

#[test]
fn a_wait_owns_up_to_idle_flows_that_a_flood_has_pushed_out_and_to_closed_ones() {
    let mut rig = Rig::of_one_service(MAX_FLOWS, 2, "");
    let own: Vec<_> = (0..40).map(web).filter(|&ends| connect(&rig, ends) == backend(0)).collect();
    rig.age(1000);
    rig.send(&own[0].tcp(FIN | ACK, 0));
    rig.age(12);
    let wait = |rig: &Rig| {
        Refusal::of(&mut rig.bench.balancer.command(&format!("backend drain {} --wait", backend(0)))).message
    };
    let before = wait(&rig);
    assert!(before.contains("1 closed by their clients") && !before.contains("untracked"), "{before}");
    rig.bench.stop(Signal::SIGKILL);
    flood(&rig);
    rig.restart();
    assert!(wait(&rig).contains("untracked ones may be silent"));
}

#[test]
fn a_table_that_is_full_of_syns_may_have_lost_flows() {
    let rig = Rig::of_one_service(MAX_FLOWS, 2, "");
    for number in FLOOD..FLOOD + 1000 {
        rig.set_flooded(false);
        rig.run(&web(number).tcp(SYN, 0).frame());
    }
    rig.age(12);
    let table = rig.bench.status().flow_table;
    assert_eq!((table.untracked, table.skipped_syns), (0, 0));
    rig.bench.refusal(&format!("backend remove {}", backend(0))).says(1, "may have untracked flows");
}

#[test]
fn flows_from_before_tracking_was_switched_on_are_untracked() {
    let rig = Rig::of_one_service(MAX_FLOWS, 1, "tracking = 'none'");
    connect(&rig, web(0));
    assert!(rig.bench.lb("node drain --dry-run").contains("it is unknown how many flows"));
    let config = std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    rig.bench.write_config(&config.replace("tracking = 'none'", ""));
    rig.bench.lb("reload");
    rig.bench.refusal(&format!("backend remove {}", backend(0))).says(1, "may have untracked flows");
}

#[test]
fn a_drain_waits_until_untracked_flows_have_timed_out() {
    let rig = Rig::of_one_service(MAX_FLOWS, 2, "");
    connect_during_a_flood(&rig);
    let drain = format!("backend drain {} --wait --timeout", backend(0));
    rig.bench.refusal(&format!("{drain} 2s")).says(3, "it may have untracked flows");
    assert!(rig.bench.lb("status").contains("may have untracked flows"));
    assert!(Refusal::of(&mut rig.bench.balancer.command("doctor")).message.contains("warning [flow_table]"));
    let config = std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    rig.bench.write_config(&(config + "idle_timeout = '1s'"));
    rig.bench.lb("reload");
    let done = Refusal::of(&mut rig.bench.balancer.command(&format!("{drain} 40s")));
    assert!(done.code == Some(0) && done.message.contains("untracked ones may be silent"), "{done:?}");
}

#[test]
fn a_connection_is_tracked_in_a_table_full_of_idle_flows_even_with_no_daemon() {
    let mut rig = Rig::of_one_service(MAX_FLOWS, 2, "");
    rig.empty_queues();
    rig.bench.stop(Signal::SIGUSR2);
    flood(&rig);
    rig.age_entries(1000);
    // An ACK with options is never queued, so each handshake is over before the next begins.
    let connect = |ends: Ends| [ends.tcp(SYN, 0), ends.extended_ack()].map(|packet| rig.send(&packet))[1];
    let before: Vec<_> = (0..40).map(web).map(connect).collect();
    rig.restart();
    rig.bench.lb(&format!("backend drain {}", backend(0)));
    assert_eq!((0..40).map(|number| rig.send(&web(number).tcp(ACK, 0))).collect::<Vec<_>>(), before);
}

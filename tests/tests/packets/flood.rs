//! The flow table under pressure.

use lb_tests::scaled;

use crate::build::{ACK, FIN, SYN};
use crate::flows::{backend, connect, web};
use crate::rig::{Fate, Rig};

const FLOOD: u32 = 1 << 24;

fn established_flows_outlast(flags: u8) {
    let capacity = scaled(20_000) as u32;
    let rig = Rig::of_one_service(capacity, 4, "");
    let before: Vec<_> = (0..capacity / 2).map(|number| connect(&rig, web(number))).collect();
    for number in 0..10 * rig.bench.status().flow_table.entries as u32 {
        // All of the flood must reach the table.
        rig.set_flooded(false);
        assert!(matches!(rig.run(&web(FLOOD + number).tcp(flags, 0).frame()), Fate::Sent(_)));
    }
    let table = rig.bench.status().flow_table;
    assert!(table.used > table.entries * 99 / 100, "the flood filled the table: {table:?}");
    rig.bench.lb(&format!("backend add {} --weight 20", backend(9)));
    rig.bench.lb(&format!("backend drain {}", backend(0)));
    let after: Vec<_> = (0..capacity / 2).map(|number| rig.send(&web(number).tcp(ACK, 0))).collect();
    assert!(before == after);
}

#[test]
fn established_flows_outlast_a_flood_of_syns() {
    established_flows_outlast(SYN);
}

#[test]
fn established_flows_outlast_a_flood_of_acks() {
    established_flows_outlast(ACK);
}

fn no_new_connection_reaches_a_drained_backend(is_flooded: bool) {
    let rig = Rig::of_one_service(50_000, 4, "");
    let half = scaled(2500) as u32;
    let first_use: Vec<_> = (0..2 * half).map(|number| connect(&rig, web(number))).collect();
    // Half of the ports are reused after a close, and half after the client vanished.
    (half..2 * half).for_each(|number| _ = rig.send(&web(number).tcp(FIN | ACK, 0)));
    rig.age(12);
    (0..half).for_each(|number| _ = rig.send(&web(number).tcp(FIN | ACK, 0)));
    rig.bench.lb(&format!("backend drain {}", backend(0)));
    assert!(first_use.contains(&backend(0)));
    for number in 0..4 * half {
        rig.set_flooded(is_flooded);
        (0..u32::from(is_flooded) * 20)
            .for_each(|extra| drop(rig.run(&web(FLOOD + number * 20 + extra).tcp(SYN, 0).frame())));
        assert_ne!(connect(&rig, web(number)), backend(0));
    }
    assert_eq!(rig.bench.status().flow_table.skipped_syns > u64::from(4 * half), is_flooded);
}

#[test]
fn reused_ports_do_not_reach_a_drained_backend() {
    no_new_connection_reaches_a_drained_backend(false);
}

#[test]
fn reused_ports_do_not_reach_a_drained_backend_during_a_flood() {
    no_new_connection_reaches_a_drained_backend(true);
}

#[test]
fn under_a_thousandth_of_flows_go_untracked_at_capacity() {
    let capacity = scaled(50_000) as u32;
    let (rig, mut rng) = (Rig::of_one_service(capacity, 4, ""), fastrand::Rng::with_seed(1));
    let open = |number| {
        rig.set_flooded(false);
        connect(&rig, web(number));
        number
    };
    let (mut live, mut next): (Vec<_>, _) = ((0..capacity).map(open).collect(), capacity);
    for _ in 0..40 {
        for _ in 0..capacity / 10 {
            rig.send(&web(live.swap_remove(rng.usize(..live.len()))).tcp(FIN | ACK, 0));
        }
        rig.age(11);
        live.extend((next..next + capacity / 10).map(open));
        next += capacity / 10;
    }
    let status = rig.bench.status();
    let tracked: u32 = status.services[0].backends.iter().map(|backend| backend.flows).sum();
    println!(
        "{tracked} of {capacity} flows are tracked; {} packets of {next} flows were not",
        status.flow_table.untracked
    );
    assert!((capacity - capacity / 1000..=capacity).contains(&tracked));
    // An untracked flow counts its SYN and its ACK.
    assert!(status.flow_table.untracked < u64::from(2 * next / 1000));
}

//! A change of `max_flows` loses no flow.

use std::collections::HashMap;
use std::net::IpAddr;

use lb_common::bucket::BucketCount;
use lb_tests::{Signal, scaled};

use crate::build::{ACK, Ends};
use crate::flows::{backend, connect, hasher, web};
use crate::rig::Rig;

fn set_max_flows(rig: &Rig, max_flows: u32) {
    let config = std::fs::read_to_string(rig.bench.balancer.file("lb.toml")).unwrap();
    let line = config.lines().find(|line| line.starts_with("max_flows")).unwrap();
    rig.bench.write_config(&config.replace(line, &format!("max_flows = {max_flows}")));
}

/// Afterwards only its entry leads a flow to the first backend.
fn replace_backend(rig: &Rig) {
    rig.bench.lb(&format!("backend add {}", backend(1)));
    rig.bench.lb(&format!("backend drain {}", backend(0)));
}

#[test]
fn a_resize_keeps_every_flow_or_is_refused() {
    let third = scaled(10_000) as u32;
    let mut rig = Rig::of_one_service(30 * third, 1, "idle_timeout = '1h'");
    let open = |first| (first..first + third).for_each(|number| _ = connect(&rig, web(number)));
    open(0);
    rig.age(4000);
    open(third);
    // A flow of one datagram has only a half-open entry.
    (0..third).for_each(|number| _ = rig.send(&web(number).udp(1)));
    let before = rig.bench.status().services.remove(0).backends.remove(0);
    let flows = before.flows + before.idle_flows;
    assert!(before.idle_flows > third * 9 / 10 && flows > third * 29 / 10);
    replace_backend(&rig);
    rig.bench.stop(Signal::SIGUSR2);

    set_max_flows(&rig, flows - 1);
    rig.bench.refusal("run --config lb.toml").says(1, &format!("raise it to at least {flows}"));
    set_max_flows(&rig, flows);
    rig.restart();
    let after = rig.bench.status().services.remove(0).backends.remove(0);
    assert_eq!((after.flows, after.idle_flows), (before.flows, before.idle_flows));
    let tcp = (0..2 * third).map(|number| rig.send(&web(number).tcp(ACK, 0)));
    let sent: Vec<IpAddr> = tcp.chain((0..third).map(|number| rig.send(&web(number).udp(1)))).collect();
    assert_eq!(sent.iter().filter(|&&it| it == backend(0)).count(), flows as usize);
}

#[test]
fn flows_with_one_tag_that_come_to_share_a_bucket_both_outlast_a_resize() {
    let mut rig = Rig::of_one_service(100_000, 1, "");
    let (large, small) = (BucketCount::for_flows(100_000), BucketCount::for_flows(100));
    let (hash, mut by_tag) = (hasher(&rig), HashMap::new());
    let with_twin = |ends: Ends| {
        let twin = by_tag.insert((hash(ends, small).tag.bits(), hash(ends, small).first()), ends)?;
        let shared = |size| {
            hash(ends, size).all().into_iter().filter(|it| hash(twin, size).all().contains(it)).count()
        };
        (shared(large) == 0 && shared(small) == 1).then_some([ends, twin])
    };
    let twins = (0..).map(web).find_map(with_twin).unwrap();
    assert_eq!(twins.map(|ends| connect(&rig, ends)), [backend(0); 2]);
    replace_backend(&rig);
    rig.bench.stop(Signal::SIGUSR2);
    set_max_flows(&rig, 100);
    rig.restart();
    assert_eq!(twins.map(|ends| rig.send(&ends.tcp(ACK, 0))), [backend(0); 2]);
}

//! Commands that go straight to etcd, as from a deploy job with no daemon beside it.

use std::fs;

use lb_tests::{Family, Fleet, Health, Process, eventually, pool, shell};

/// It runs no daemon.
const JOB: usize = 2;

#[test]
fn a_job_with_no_daemon_drains_waits_and_makes_every_other_change() {
    let fleet = Fleet::serving(Family::V6, 3, 2, &pool(Family::V6, 0..2));
    let etcd = format!("--etcd {}", fleet.etcd.urls().join(","));
    let job = |arguments: &str| fleet.lb(JOB, &format!("{arguments} {etcd}"));
    let [first, second, third] = [0, 1, 2].map(|it| fleet.address(it));
    let mut crowd = fleet.crowd(100);

    let log = fleet.nodes[JOB].file("wait.log");
    let mut wait =
        Process::start(&mut fleet.nodes[JOB].command(&format!("backend drain {first} --wait {etcd}")), &log)
            .unwrap();
    let left = format!("{} live flows left", crowd.spread(1)[0]);
    wait.wait_for("the count of both nodes", || {
        fs::read_to_string(&log).ok().filter(|it| it.contains(&left))
    })
    .unwrap();
    fleet.refusal(JOB, &format!("backend remove {first} {etcd}")).says(1, "live flows");
    fleet.refusal(JOB, &format!("backend drain {second} {etcd}")).says(1, "last usable backend");
    fleet.refusal(JOB, &format!("backend drain {first} --wait --timeout 1s {etcd}")).says(3, &left);
    assert_eq!(crowd.count_broken(), 0);
    crowd.0.retain(|it| it.backend != 0);
    assert!(wait.wait().unwrap().success(), "{}", wait.log());

    // A backend that the nodes see as down neither ends a wait, nor lets the last good one be drained.
    shell(&fleet.site.backends[0], "ip link set eth0 down");
    eventually("the failure", || {
        (0..2).all(|it| fleet.status(it).services[0].backends[0].health == Health::Down)
    });
    fleet
        .refusal(JOB, &format!("backend enable {first} --wait --timeout 2s {etcd}"))
        .says(3, "has not yet passed");
    fleet.refusal(JOB, &format!("backend drain {second} {etcd}")).says(1, "last usable backend");

    job(&format!("backend add {third} --weight 2"));
    job(&format!("backend enable {third} --wait"));
    job(&format!("backend weight {second} 3"));
    job(&format!("backend remove {first}"));
    job("service add dns [2001:db8:f::53]:53/udp");
    job("service add old [2001:db8:f::54]:80");
    job("service remove old");
    job("deny add 192.0.2.0/24 192.0.3.0/24");
    job("deny remove 192.0.3.0/24");
    eventually("the last change", || fleet.lb(1, "deny list") == "192.0.2.0/24: by command\n");
    let exported = fleet.lb(1, "config export");
    for part in
        [format!("\"{second}\", weight = 3"), format!("\"{third}\", weight = 2"), "name = \"dns\"".into()]
    {
        assert!(exported.contains(&part), "no {part} in {exported}");
    }
    assert!(!exported.contains("old") && !exported.contains(&format!("{first}\"")), "{exported}");
    assert_eq!(crowd.count_broken(), 0);
    fleet
        .refusal(JOB, &format!("backend drain {second} {etcd} --etcd-prefix /other"))
        .says(1, "no services under this prefix");
}

#[test]
fn the_advice_for_an_oversized_config_works() {
    let mut fleet = Fleet::new(Family::V4, 0);
    let push = format!("config push big.toml --etcd {}", fleet.etcd.urls().join(","));
    // etcd refuses the first itself, and its gRPC server the second.
    let mut advice = String::new();
    for prefixes in [60_000, 80_000] {
        let denied: Vec<_> = (0..prefixes)
            .map(|it| format!("2001:db8:{:x}:{:x}::/64", 0x1000 + it / 4096, 0x1000 + it % 4096))
            .collect();
        let text = format!("deny = {denied:?}\n[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\n");
        fs::write(fleet.nodes[0].file("big.toml"), text).unwrap();
        let refusal = fleet.refusal(0, &push);
        refusal.says(2, "more than etcd takes in one request, so nothing was changed");
        advice = refusal.message;
    }
    let flag = &advice[advice.find("--max-request-bytes").unwrap()..];
    fleet.etcd.flags = flag.split(';').next().unwrap().into();
    fleet.etcd.members.fill_with(|| None);
    fleet.etcd.revive();
    fleet.lb(0, &push);
}

//! What `lb doctor` finds only with a stock kernel's drivers and limits.

use lb_tests::{Balancer, Host, Refusal, SMALL, binary, shell};

use crate::nic::{NICS, take_nic};

/// The fixing commands of each fault and warning, by the check's name.
fn findings(balancer: &Balancer, arguments: &str) -> Vec<(String, String)> {
    let output = balancer.command(&format!("doctor --json {arguments}")).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let all = report["findings"].as_array().unwrap().iter();
    let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned();
    all.filter(|it| it["severity"] != "unchecked" && it["check"] != "bpffs")
        .map(|it| (text(&it["check"]), text(&it["fix"][0])))
        .collect()
}

#[track_caller]
fn mend(balancer: &Balancer, arguments: &str, check: &str) {
    let found = findings(balancer, arguments);
    let (fixable, rest): (Vec<_>, Vec<_>) = found.into_iter().partition(|(name, _)| name == check);
    assert_eq!(fixable.len(), 1, "no {check} among {rest:?}");
    shell(&balancer.host, &fixable[0].1);
    assert_eq!(findings(balancer, arguments), rest);
}

#[test]
fn virtio_refuses_a_large_mtu_with_the_doctors_advice() {
    let _nics = NICS.lock();
    let balancer = Balancer::new(&Host::new().unwrap(), &binary()).unwrap();
    take_nic("eth1", &balancer.host);
    shell(&balancer.host, "ip link set eth1 up mtu 9000");
    std::fs::write(balancer.file("lb.toml"), SMALL.replace("eth0", "eth1")).unwrap();
    let found = findings(&balancer, "--config lb.toml");
    assert!(found.iter().any(|(check, _)| check == "queues"), "{found:?}");
    if let Some((_, fix)) = found.iter().find(|(check, _)| check == "driver_mtu") {
        Refusal::of(&mut balancer.command("run --config lb.toml --xdp native")).says(1, fix);
        mend(&balancer, "--config lb.toml", "driver_mtu");
    }
    // A newer kernel takes the large MTU, so either way the doctor's word must hold.
    drop(balancer.run("--config lb.toml --xdp native").unwrap());
    balancer.lb("detach").unwrap();
    shell(&balancer.host, "ip link set eth1 down mtu 1500; ip link set eth1 netns 1");
}

#[test]
fn hidden_vlan_tags_in_a_bond_and_a_small_neighbour_table_are_mended() {
    let balancer = Balancer::new(&Host::new().unwrap(), &binary()).unwrap();
    balancer.host.connect("eth0", &balancer.host, "far").unwrap();
    shell(
        &balancer.host,
        "ip link add bond0 up type bond mode active-backup; ip link set eth0 down; ip link set eth0 master bond0
         ip link add v10 link bond0 up type vlan id 10; ip address add 10.0.0.1/16 dev v10",
    );
    mend(&balancer, "--iface bond0", "vlan_offload");
    assert_eq!(findings(&balancer, "--iface bond0"), []);
    shell(&balancer.host, "ip link add s20 link bond0 up type vlan id 20 protocol 802.1ad");
    mend(&balancer, "--iface bond0", "vlan_offload");
    shell(&balancer.host, "ip link add inner link s20 up type vlan id 30");
    assert_eq!(findings(&balancer, "--iface bond0"), [("stacked_vlans".into(), String::new())]);

    let many: Vec<_> = (0..1000).map(|it| format!("10.0.{}.{}", 100 + it / 200, 1 + it % 200)).collect();
    let pool =
        format!("[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\ncheck = 'none'\nbackends = {many:?}");
    std::fs::write(balancer.file("lb.toml"), SMALL.replace("eth0", "bond0") + &pool).unwrap();
    mend(&balancer, "--config lb.toml", "neighbour_table");
}

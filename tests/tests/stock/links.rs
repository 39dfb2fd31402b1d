//! VLANs, bonds and a real driver.

use lb_tests::{Addresses, Agent, Bench, Family, Host, ROUTER, SMALL, VIP, eventually, pool, shell};

use crate::doctor::{NICS, take_nic};

fn serve_natively(bench: &mut Bench, interface: &str, keys: &str) {
    bench.write_config(&(SMALL.replace("eth0", interface) + &bench.web(keys)));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --xdp native").unwrap());
    eventually("the backend to be up", || bench.status().services[0].backends[0].slots > 0);
    shell(&bench.site.router, "ip neighbour flush all");
}

#[test]
fn the_client_and_the_backend_are_on_different_vlans() {
    let mut bench = Bench::new(Family::V4, 1);
    let vlan = |host: &Host, below: &str, id: u16, address: &str| {
        shell(
            host,
            &format!(
                "ip link add v{id} link {below} up type vlan id {id}; ip address add {address}/24 dev v{id}"
            ),
        );
    };
    vlan(&bench.balancer.host, "eth0", 10, "10.10.0.1");
    vlan(&bench.site.router, "lan", 10, "10.10.0.254");
    vlan(&bench.balancer.host, "eth0", 20, "10.20.0.1");
    vlan(&bench.site.backends[0], "eth0", 20, "10.20.0.2");
    // Else veth hands the tag over beside the frame, where XDP does not see it.
    shell(
        &bench.site.router,
        &format!("ethtool -K balancer0 txvlan off; ip route add {} via 10.10.0.1", VIP.0),
    );
    serve_natively(&mut bench, "eth0", "backends = ['10.20.0.2']");
    assert_eq!(bench.crowd(20).count_broken(), 0);
    let received: u32 =
        shell(&bench.site.backends[0], "awk '/v20:/ { print $3 }' /proc/net/dev").trim().parse().unwrap();
    assert!(received >= 80);
}

#[test]
fn connections_survive_the_failover_of_a_bond() {
    let mut bench = Bench::new(Family::V4, 1);
    let host = bench.balancer.host.clone();
    host.connect("eth1", &bench.site.router, "second").unwrap();
    bench.site.router.join_bridge("second", "lan").unwrap();
    shell(
        &host,
        "ip address flush eth0; ip link add bond0 up type bond mode active-backup miimon 50
         for member in eth0 eth1; do ip link set $member down; ip link set $member master bond0; done
         ip address add 10.0.0.1/16 dev bond0",
    );
    serve_natively(&mut bench, "bond0", &pool(Family::V4, 0..1));
    let mut crowd = bench.crowd(20);
    bench.site.router.set_up("balancer0", false).unwrap();
    eventually("the failover", || shell(&host, "ip -details link show bond0").contains("active_slave eth1"));
    assert_eq!((crowd.count_broken(), bench.crowd(20).count_broken()), (0, 0));
}

#[test]
fn virtio_takes_the_program_natively_and_the_agent_loads() {
    let _nics = NICS.lock();
    let mut bench = Bench::new(Family::V6, 1);
    let (host, router) = (bench.balancer.host.clone(), bench.site.router.clone());
    shell(&host, "ip link delete eth0");
    // The VM's two NICs are wired to each other.
    for (nic, to) in [("eth0", &host), ("eth1", &router)] {
        take_nic(nic, to);
        to.set_up(nic, true).unwrap();
    }
    assert!(shell(&host, "ethtool -i eth0").contains("virtio_net"));
    router.join_bridge("eth1", "lan").unwrap();
    host.settle(Addresses::balancer(0), 16, ROUTER).unwrap();
    let _agent = Agent::unwrapping(&bench.site.backends[0]);
    serve_natively(&mut bench, "eth0", &(pool(Family::V4, 0..1) + "mode = 'gue'"));
    let mut crowd = bench.crowd(20);
    bench.stop(lb_tests::Signal::SIGKILL);
    bench.start();
    assert_eq!(crowd.count_broken(), 0);
    bench.stop(lb_tests::Signal::SIGTERM);
    shell(&host, "ip link set eth0 netns 1");
    shell(&router, "ip link set eth1 netns 1");
}

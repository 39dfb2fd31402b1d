//! VLANs, bonds and a real driver.

use lb_tests::{Agent, Bench, Datagrams, Family, Host, SMALL, Signal, VIP, eventually, pool, shell};

use crate::nic::Cable;

fn serve_natively(bench: &mut Bench, interface: &str, keys: &str) {
    bench.write_config(&(SMALL.replace("eth0", interface) + &bench.web(keys)));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --xdp native").unwrap());
    eventually("the backend to be up", || bench.status().services[0].backends.iter().all(|it| it.slots > 0));
    shell(&bench.site.router, "ip neighbour flush all");
}

#[test]
fn the_client_and_the_backend_are_on_different_vlans() {
    let mut bench = Bench::new(Family::V4, 1);
    let cable = Cable::lay_if_chosen(&bench);
    let vlan = |host: &Host, below: &str, id: u16, address: &str| {
        let protocol = if id < 30 { "802.1Q" } else { "802.1ad" };
        shell(
            host,
            &format!(
                "ip link add v{id} link {below} up type vlan id {id} protocol {protocol}; ip address add {address}/24 dev v{id}"
            ),
        );
    };
    let (host, router, backend) =
        (bench.balancer.host.clone(), bench.site.router.clone(), bench.site.backends[0].clone());
    for (id, other, below) in
        [(10, &router, "lan"), (20, &backend, "eth0"), (30, &router, "lan"), (40, &backend, "eth0")]
    {
        vlan(&host, "eth0", id, &format!("10.{id}.0.1"));
        vlan(other, below, id, &format!("10.{id}.0.2"));
    }
    // Else the tag is handed over beside the frame, where XDP does not see it.
    if cable.is_some() {
        // The emulated NIC also filters and strips 802.1ad tags, and its driver knows only 802.1Q.
        shell(&host, "ethtool -K eth0 rxvlan off; ip link set eth0 promisc on");
        shell(&router, "ethtool -K eth1 rxvlan off");
    } else {
        shell(&router, "ethtool -K balancer0 txvlan off tx-vlan-stag-hw-insert off");
    }
    serve_natively(&mut bench, "eth0", "backends = ['10.20.0.2', '10.40.0.2']");
    for id in [10, 30] {
        shell(&router, &format!("ip route replace {} via 10.{id}.0.1", VIP.0));
        assert_eq!(bench.crowd(20).count_broken(), 0);
    }
    for (index, id) in [20, 40].into_iter().enumerate() {
        let received: u64 =
            shell(&backend, &format!("awk '/v{id}:/ {{ print $3 }}' /proc/net/dev")).trim().parse().unwrap();
        assert!((1..=received + 20).contains(&bench.status().services[0].backends[index].packets));
    }
    if let Some(cable) = cable {
        cable.remove(&mut bench);
    }
}

#[test]
fn a_vlan_inside_a_vlan_is_served_once_the_outer_one_is_among_the_interfaces() {
    let mut bench = Bench::new(Family::V4, 2);
    let (host, router, backend) =
        (bench.balancer.host.clone(), bench.site.router.clone(), bench.site.backends[0].clone());
    for (host, below, number) in [(&host, "eth0", 1), (&router, "lan", 2), (&backend, "eth0", 3)] {
        shell(
            host,
            &format!(
                "ip link add outer link {below} up type vlan id 100 protocol 802.1ad
                 ip link add inner link outer up type vlan id 10; ip address add 10.10.0.{number}/24 dev inner"
            ),
        );
    }
    shell(&router, "ethtool -K balancer0 txvlan off tx-vlan-stag-hw-insert off tso off");
    assert!(bench.lb("doctor --iface eth0").contains("add \"outer\" to the interfaces"));

    // The first backend is behind both tags, and the second behind none. So is the client, in turn.
    let service = bench.web("backends = ['10.10.0.3', '10.0.1.2']");
    bench.write_config(&(SMALL.replace("'eth0'", "'eth0', 'outer'") + &service));
    bench.start();
    eventually("the backends to be up", || bench.status().services[0].backends.iter().all(|it| it.slots > 0));
    for balancer in ["10.10.0.1", "10.0.0.1"] {
        shell(&router, &format!("ip route replace {} via {balancer}", VIP.0));
        let mut crowd = bench.crowd(30);
        assert_eq!(crowd.count_broken(), 0);
        assert!(crowd.spread(2).iter().all(|&count| count > 0));
    }
    assert!(!bench.lb("doctor").contains("stacked_vlans"));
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
fn a_real_driver_transmits_and_redirects_natively_and_its_failures_are_counted() {
    let mut bench = Bench::new(Family::V6, 1);
    let cable = Cable::lay(&bench);
    let (host, backend) = (bench.balancer.host.clone(), bench.site.backends[0].clone());
    // In IPv6 frames go back out of the NIC, in a tunnel. In IPv4 NAT redirects them to a veth, and the replies from it.
    host.connect("back", &backend, "side").unwrap();
    shell(&backend, "ip address add 10.8.0.2/24 dev side");
    shell(&host, "ip address add 10.8.0.1/24 dev back; ip route add 10.0.1.1 via 10.8.0.2");
    let _agent = Agent::unwrapping(&backend);
    serve_natively(&mut bench, "eth0', 'back", &(pool(Family::V6, 0..1) + "mode = 'gue'"));
    let mut crowd = bench.crowd(20);
    bench.stop(Signal::SIGKILL);
    bench.start();
    assert_eq!(crowd.count_broken(), 0);

    let config = std::fs::read_to_string(bench.balancer.file("lb.toml")).unwrap();
    let nat =
        format!("[[service]]\nname = 'nat'\nvip = '{}:80/udp'\nmode = 'fullnat'\ncheck = 'none'\n", VIP.0);
    bench.write_config(&(config + &nat + &pool(Family::V4, 0..1)));
    bench.lb("reload");
    let flows =
        Family::BOTH.map(|family| Datagrams::open(&bench.site.client, VIP.at(family, 80), 1).impatient());
    for (flow, len) in flows.iter().flat_map(|flow| [(flow, 1), (flow, 1300)]) {
        eventually("an echo", || flow.exchange(&vec![7; len]) == [Some(0)]);
    }

    // Neither driver counts a failed redirect, so only the kernel's tracepoint can tell.
    let failures = || bench.status().interfaces[0].send_failures;
    eventually("the tracepoints", || failures().traced);
    assert_eq!(failures().total(), 0);
    // Awake, the daemon would soon find the backend another route.
    let daemon = bench.daemon.as_ref().unwrap();
    daemon.signal(Signal::SIGSTOP).unwrap();
    host.set_up("back", false).unwrap();
    assert_eq!([0; 3].map(|_| flows[0].exchange(b"lost")[0]), [None; 3]);
    daemon.signal(Signal::SIGCONT).unwrap();
    eventually("the failures", || (failures().transmit, failures().redirect) == (0, 3));
    cable.remove(&mut bench);
}

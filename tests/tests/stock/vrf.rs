//! An interface in a VRF.

use lb_tests::{Addresses, Agent, Bench, Crowd, Family, ROUTER, SMALL, Server, VIP, eventually, pool, shell};

#[test]
fn routes_checks_and_second_chances_follow_the_vrf_of_the_interface() {
    let mut bench = Bench::new(Family::V4, 3);
    let host = bench.balancer.host.clone();
    // The default VRF has only a way to nowhere, as a management port would.
    shell(
        &host,
        &format!(
            "ip address flush eth0; ip link add red up type vrf table 7; ip link set eth0 master red
             ip address add 10.0.0.1/16 dev eth0; ip address add {}/64 dev eth0
             ip route add default via {} vrf red; ip route add default via {} vrf red
             ip link add mgmt up type veth; ip address add 192.0.2.2/24 dev mgmt; ip route add default via 192.0.2.1",
            Addresses::balancer(0).1,
            ROUTER.0,
            ROUTER.1
        ),
    );
    let service = |family: Family| {
        let checks = "check = [{ kind = 'tcp', timeout = '10s' }, { kind = 'udp', port = 80, send = 'x', timeout = '10s' }]";
        format!(
            "[[service]]\nname = '{family:?}'\nvip = '{}'\n{checks}\n{}",
            VIP.at(family, 80),
            pool(family, [0])
        )
    };
    let chance = format!(
        "[[service]]\nname = 'chance'\nvip = '{}:81'\nmode = 'gue'\nsecond_chance = true\ntracking = 'none'\ncheck = 'none'\n{}",
        VIP.0,
        pool(Family::V4, [0])
    );
    bench.write_config(&(SMALL.to_owned() + &Family::BOTH.map(service).concat() + &chance));
    bench.start();
    bench.lb("backend add 10.0.1.2 --service V4");
    eventually("every backend to be up", || {
        bench.status().services.iter().flat_map(|service| &service.backends).all(|it| it.slots > 0)
    });
    assert_eq!(bench.backend(0).next_hop.unwrap().vrf.as_deref(), Some("red"));
    for family in Family::BOTH {
        bench.family = family;
        assert_eq!(bench.crowd(5).count_broken(), 0);
    }
    an_agent_passes_packets_on_in_its_vrf(&bench);
}

/// It shares the daemon of the test above, as a start is slow in the VM.
fn an_agent_passes_packets_on_in_its_vrf(bench: &Bench) {
    let (first, second) = (&bench.site.backends[0], &bench.site.backends[2]);
    let (first_ip, second_ip, vip) =
        (Addresses::backend(0).0, Addresses::backend(2).0, VIP.at(Family::V4, 81));
    shell(
        second,
        &format!(
            "ip address flush eth0; ip link add red up type vrf table 7; ip link set eth0 master red
             ip address add {second_ip}/16 dev eth0"
        ),
    );
    let _agents = [first, second].map(Agent::unwrapping);
    let _server = Server::start(first, 0, &[vip]).unwrap();
    let mut crowd = Crowd::open(&bench.site.client, vip, 3).unwrap();
    bench.lb(&format!("backend add {second_ip} --service chance"));
    eventually("its slots", || bench.status().services[2].backends.iter().all(|it| it.slots > 0));
    bench.lb(&format!("backend drain {first_ip} --service chance"));
    assert_eq!(crowd.count_broken(), 0);
    // The program soon sends by itself, and TCP repeats what was lost. Only the agent's socket makes this entry.
    let neighbour = shell(second, &format!("ip neighbour show {first_ip}"));
    assert!(neighbour.contains("lladdr"), "the agent's socket sent nothing");
}

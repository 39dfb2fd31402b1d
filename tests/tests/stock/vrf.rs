//! An interface in a VRF.

use lb_tests::{Addresses, Bench, Family, ROUTER, SMALL, VIP, eventually, pool, shell};

#[test]
fn routes_and_checks_follow_the_vrf_of_the_interface() {
    let mut bench = Bench::new(Family::V4, 2);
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
    bench.write_config(&(SMALL.to_owned() + &Family::BOTH.map(service).concat()));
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
}

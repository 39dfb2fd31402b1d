//! Several interfaces, and large frames.

use lb_tests::{Agent, Bench, Family, SMALL, Transfers, VIP, eventually, shell};

#[test]
fn a_backend_is_reached_through_another_interface() {
    let mut bench = Bench::new(Family::V4, 1);
    let (host, backend) = (bench.balancer.host.clone(), bench.site.backends[0].clone());
    host.connect("eth1", &backend, "side").unwrap();
    shell(&host, "ip address add 10.8.0.1/24 dev eth1");
    shell(&backend, "ip address add 10.8.0.2/24 dev side");
    bench.configure("backends = ['10.8.0.2']");
    bench.start();
    assert!(bench.lb("status").contains("leaves by eth1, which lb is not attached to"));
    bench.write_config(&(SMALL.replace("'eth0'", "'eth0', 'eth1'") + &bench.web("backends = ['10.8.0.2']")));
    bench.lb("reload");
    eventually("the backend to be up", || bench.status().services[0].backends[0].slots > 0);
    assert_eq!(bench.crowd(100).count_broken(), 0);
    let received: u32 = shell(&backend, "awk '/side:/ { print $3 }' /proc/net/dev").trim().parse().unwrap();
    assert!(received > 300);
}

#[test]
fn jumbo_frames_are_wrapped_whole() {
    let mut bench = Bench::new(Family::V6, 1);
    bench.servers.clear();
    let site = &bench.site;
    for port in ["outside", "balancer0", "backend0", "lan"] {
        site.router.set_mtu(port, 9000).unwrap();
    }
    [&site.client, &site.balancers[0], &site.backends[0]]
        .iter()
        .for_each(|host| host.set_mtu("eth0", 9000).unwrap());
    let (_agent, transfers) =
        (Agent::unwrapping(&site.backends[0]), Transfers::serve(&site.backends[0], 80, 10_000_000));
    bench.configure(&(lb_tests::pool(Family::V6, 0..1) + "mode = 'gue'"));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --xdp native").unwrap());
    transfers.check(&bench.site.client, VIP.at(Family::V6, 80));
    assert!(shell(&bench.site.client, "ip -6 route get 2001:db8:f::10").contains("mtu 8948"));
}

//! `announce`.

use std::net::{IpAddr, SocketAddr};

use lb_tests::{Bench, Crowd, Family, SMALL, Server, Signal, pool};

const ON_LINK: [&str; 2] = ["10.0.9.9", "2001:db8:1::9:9"];

fn on_link(family: Family) -> (IpAddr, String) {
    let vip: IpAddr = ON_LINK[family as usize].parse().unwrap();
    (
        vip,
        format!(
            "{SMALL}[[service]]\nname = 'web'\nvip = '{}'\n{}",
            SocketAddr::new(vip, 80),
            pool(family, 0..1)
        ),
    )
}

#[test]
fn a_vip_on_the_link_is_answered_for_unless_another_host_has_it() {
    for family in Family::BOTH {
        let (mut bench, (vip, config)) = (Bench::new(family, 2), on_link(family));
        bench.site.backends[0].hold(vip).unwrap();
        let _server = Server::start(&bench.site.backends[0], 0, &[SocketAddr::new(vip, 80)]).unwrap();
        bench.write_config(&config);
        bench.site.backends[1].add_address("eth0", vip).unwrap();
        bench.refusal("run --config lb.toml").says(1, "another host already answers");
        bench.site.backends[1].remove_address("eth0", vip).unwrap();
        bench.start();
        assert_eq!(Crowd::open(&bench.site.client, SocketAddr::new(vip, 80), 5).unwrap().count_broken(), 0);
        assert_eq!(bench.backend(0).flows, 5);
        bench
            .refusal(&format!("service add taken {}", SocketAddr::new(bench.address(1), 80)))
            .says(1, "another host");
        bench.lb("service remove web");
        assert!(!bench.balancer.host.addresses().unwrap().contains(&vip));
    }
}

#[test]
fn only_addresses_that_lb_added_are_removed() {
    let mut bench = Bench::new(Family::V4, 1);
    bench.balancer.host.add_address("eth0", lb_tests::VIP.of(Family::V4)).unwrap();
    bench.configure(&pool(Family::V4, 0..1));
    bench.start();
    bench.stop(Signal::SIGTERM);
    assert_eq!(bench.traces(), [false, false, true]);
}

#[test]
fn with_announce_none_no_address_is_held() {
    let bench = Bench::serving(Family::V4, 1, 1, "");
    bench.write_config(&format!("announce = 'none'\n{SMALL}{}", bench.web(&pool(Family::V4, 0..1))));
    bench.lb("reload");
    assert_eq!((bench.traces(), bench.takers()), ([true, true, false], vec![0]));
}

#[test]
fn a_vip_that_cannot_be_held_stops_a_fresh_start_and_blocks_no_drain() {
    let mut bench = Bench::new(Family::V4, 2);
    let host = bench.balancer.host.clone();
    let set_ipv6 = |off| host.sysctl("ipv6/conf/eth0/disable_ipv6", off).unwrap();
    bench.configure(&(pool(Family::V4, 0..2) + "[[service]]\nname = 'six'\nvip = '[2001:db8:f::10]:80'"));
    set_ipv6("1");
    bench.refusal("run --config lb.toml").says(1, "cannot add the VIP");
    assert_eq!(bench.traces(), [false; 3]);
    set_ipv6("0");
    bench.start();
    set_ipv6("1");
    lb_tests::eventually("the error", || bench.log().contains("will keep trying"));
    bench.lb("backend drain 10.0.1.1");
    assert_eq!(bench.takers(), [1]);
}

//! A node that cannot serve stops attracting traffic, and every signal says why.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixDatagram;

use lb_model::readiness::Cause;
use lb_tests::{Balancer, Bench, Family, Fleet, Host, SMALL, Signal, VIP, eventually, http, pool, shell};

/// A cable from `eth1` of the node to the backend. Returns the backend's address on it.
fn second_link(node: &Host, backend: &Host, family: Family) -> IpAddr {
    node.connect("eth1", backend, "side").unwrap();
    shell(node, "ip address add 10.8.0.1/24 dev eth1; ip address add 2001:db8:8::1/64 dev eth1");
    shell(backend, "ip address add 10.8.0.2/24 dev side; ip address add 2001:db8:8::2/64 dev side");
    ["10.8.0.2", "2001:db8:8::2"][family as usize].parse().unwrap()
}

fn two_links() -> String {
    SMALL.replace("'eth0'", "'eth0', 'eth1'")
}

/// What `systemctl status` would show.
struct StatusLine(UnixDatagram, String);

impl StatusLine {
    fn read(&mut self) -> &str {
        let mut buffer = [0; 1024];
        while let Ok(len) = self.0.recv(&mut buffer) {
            if let Some(text) = String::from_utf8_lossy(&buffer[..len]).strip_prefix("STATUS=") {
                text.trim_end().clone_into(&mut self.1);
            }
        }
        &self.1
    }
}

fn doctor(node: &Balancer) -> (bool, String) {
    let output = node.command("doctor").output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&output.stdout).into())
}

#[test]
fn every_signal_agrees_as_the_backends_link_goes_and_returns() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family, 2);
        let (host, far) = (bench.balancer.host.clone(), bench.site.backends[0].clone());
        let web = bench.web(&format!("backends = ['{}']", second_link(&host, &far, family)));
        let near = SocketAddr::new(["203.0.113.11", "2001:db8:f::11"][family as usize].parse().unwrap(), 80);
        let other =
            format!("[[service]]\nname = 'near'\nvip = '{near}'\ncheck = 'none'\n{}", pool(family, [1]));
        bench.write_config(&format!("announce = 'route'\n{}{web}{other}", two_links()));
        let mut line = StatusLine(UnixDatagram::bind(bench.balancer.file("notify")).unwrap(), String::new());
        line.0.set_nonblocking(true).unwrap();
        let start = |bench: &mut Bench| {
            let mut command = bench.balancer.command("run --config lb.toml --metrics 127.0.0.1:9464");
            command.env("NOTIFY_SOCKET", bench.balancer.file("notify"));
            bench.daemon = Some(bench.balancer.start(&mut command).unwrap());
        };
        let probes = || ["readyz", "readyz?service=web", "readyz?service=near"].map(|it| http(&host, it).0);
        let routes = || {
            let routes = shell(&host, "ip route show table all proto 108");
            [VIP.of(family), near.ip()].map(|vip| routes.contains(&format!("{vip} ")))
        };
        start(&mut bench);
        eventually("systemd to hear", || line.read() == "serving 2 services");
        assert_eq!((probes(), routes()), ([200; 3], [true; 2]));
        assert_eq!(["readyz?service=wbe", "readyz?servise=web"].map(|it| http(&host, it).0), [404, 400]);
        let mut crowd = bench.crowd(5);

        far.set_up("side", false).unwrap();
        eventually("systemd to hear", || line.read().starts_with("serving 1 of 2 services; not web: "));
        eventually("the probe to fail", || probes() == [200, 503, 200]);
        assert_eq!(routes(), [false, true]);
        assert!(
            http(
                &host,
                &format!("readyz?service={}", VIP.at(family, 80)).replace('[', "%5B").replace(']', "%5D")
            )
            .1
            .contains("eth1 is down")
        );
        assert!(bench.lb("status").contains("not serving: no backend can take new flows"));
        let (is_sound, report) = doctor(&bench.balancer);
        assert!(!is_sound && report.contains("not serving web: no backend can take new flows"), "{report}");

        bench.lb(&format!("backend drain {} --service near --force", bench.address(1)));
        assert_eq!((probes(), routes()), ([503; 3], [false; 2]));
        assert_eq!(bench.status().obstacle.unwrap().cause, Cause::LinkDown);
        eventually("systemd to hear", || line.read().starts_with("not serving: service web (and 1 more)"));
        let metrics = http(&host, "metrics").1;
        for sample in [
            "serving 0",
            "service_serving{service=\"web\"} 0",
            "service_obstacle{service=\"web\",cause=\"link_down\"} 1",
        ] {
            assert!(metrics.contains(&format!("\nlb_{sample}\n")), "no {sample} in {metrics}");
        }
        // The next daemon finds a path and a good health in the maps.
        bench.stop(Signal::SIGUSR2);
        start(&mut bench);
        assert_eq!((probes(), routes()), ([503; 3], [false; 2]));

        far.set_up("side", true).unwrap();
        shell(&far, "ip address replace 2001:db8:8::2/64 dev side");
        eventually("the service to return", || probes() == [200, 200, 503]);
        assert_eq!((routes(), crowd.count_broken()), ([true, false], 0));
    }
}

#[test]
fn new_flows_avoid_the_backends_behind_a_lost_link() {
    let mut bench = Bench::new(Family::V4, 2);
    let far = second_link(&bench.balancer.host, &bench.site.backends[0], Family::V4);
    bench.write_config(
        &(two_links() + &bench.web(&format!("backends = ['{far}', '10.0.1.2']\ncheck = 'none'"))),
    );
    bench.start();
    let mut crowd = bench.crowd(20);
    bench.site.backends[0].set_up("side", false).unwrap();
    eventually("its slots to go", || bench.status().services[0].backends[0].slots == 0);
    assert_eq!((bench.takers(), bench.status().obstacle), (vec![1], None));
    bench.site.backends[0].set_up("side", true).unwrap();
    eventually("its slots to return", || bench.status().services[0].backends[0].slots > 0);
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn a_vip_is_not_served_while_its_own_link_is_down() {
    for (family, vip) in Family::BOTH.into_iter().zip(["10.0.9.9:80", "[2001:db8:1::9:9]:80"]) {
        let mut bench = Bench::new(family, 1);
        let far = second_link(&bench.balancer.host, &bench.site.backends[0], family);
        let service =
            format!("[[service]]\nname = 'web'\nvip = '{vip}'\nbackends = ['{far}']\ncheck = 'none'");
        bench.write_config(&(two_links() + &service));
        bench.start();
        assert_eq!(bench.status().obstacle, None);
        bench.balancer.host.set_up("eth0", false).unwrap();
        eventually("the obstacle", || {
            bench.status().obstacle.is_some_and(|it| it.text.contains("eth0, the link of"))
        });
        bench.lb("reload");
        assert_eq!(bench.status().obstacle.unwrap().cause, Cause::LinkDown);
        // The operator gives the link up, and has the VIP routed to the other.
        bench.write_config(&(SMALL.replace("eth0", "eth1") + &service));
        bench.lb("reload");
        assert_eq!(bench.status().obstacle, None);
    }
}

#[test]
fn a_route_goes_on_any_link_that_takes_it_and_without_one_its_service_is_not_ready() {
    let mut bench = Bench::new(Family::V6, 1);
    let host = bench.balancer.host.clone();
    second_link(&host, &bench.site.backends[0], Family::V4);
    let service = bench.web(&(pool(Family::V4, 0..1) + "mode = 'gue'\ncheck = 'none'"));
    bench.write_config(&format!("announce = 'route'\n{}{service}", two_links()));
    bench.start();
    let routes = || shell(&host, "ip -6 route show table all proto 108");
    let set_ipv6_off =
        |link: &str, value| host.sysctl(&format!("ipv6/conf/{link}/disable_ipv6"), value).unwrap();
    set_ipv6_off("eth0", "1");
    eventually("the route to move", || routes().contains("dev eth1"));
    assert_eq!(bench.status().obstacle, None);

    set_ipv6_off("eth1", "1");
    eventually("the obstacle", || bench.status().obstacle.is_some_and(|it| it.cause == Cause::NotAnnounced));
    let (is_sound, report) = doctor(&bench.balancer);
    assert!(!is_sound && report.contains("refuses the route"), "{report}");
    set_ipv6_off("eth0", "0");
    eventually("the route to return", || routes().contains("dev eth0") && bench.status().obstacle.is_none());
}

fn bgp_takes_out_a_node_that_loses_the_link_to_its_backends(family: Family) {
    let mut fleet = Fleet::new(family, 1);
    // Node 0 reaches the backend by a cable of its own, and node 1 through the switch.
    let (node, backend) = (fleet.nodes[0].host.clone(), fleet.site.backends[0].clone());
    second_link(&node, &backend, family);
    let address = fleet.address(0);
    shell(&node, &format!("ip route add {address} dev eth1"));
    fs::write(fleet.nodes[0].file("lb.toml"), format!("announce = 'route'\n{}", two_links())).unwrap();
    backend.add_address("side", address).unwrap();
    fleet.push(&pool(family, 0..1), &format!("--etcd {}", fleet.etcd.urls().join(" ")));
    (0..2).for_each(|node| fleet.start(node));
    fleet.await_routes(&[0, 1]);
    let mut crowd = fleet.crowd(40);
    assert_eq!(fleet.status(0).services[0].backends[0].next_hop.as_ref().unwrap().interface, "eth1");

    backend.set_up("side", false).unwrap();
    fleet.await_routes(&[1]);
    assert_eq!((crowd.count_broken(), fleet.crowd(40).count_broken()), (0, 0));
    eventually("the fleet to hear", || {
        fleet.lb(1, "status --fleet").contains("n0 is not serving: service web")
    });
    backend.set_up("side", true).unwrap();
    // A link that is set down loses its IPv6 addresses.
    shell(
        &backend,
        &format!("ip address replace {address} dev side; ip address replace 2001:db8:8::2/64 dev side"),
    );
    fleet.await_routes(&[0, 1]);
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn bgp_takes_out_a_node_that_loses_its_ipv4_backends() {
    bgp_takes_out_a_node_that_loses_the_link_to_its_backends(Family::V4);
}

#[test]
fn bgp_takes_out_a_node_that_loses_its_ipv6_backends() {
    bgp_takes_out_a_node_that_loses_the_link_to_its_backends(Family::V6);
}

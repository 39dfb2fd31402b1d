//! lb follows the kernel's routing to its backends.
//!
//! ```text
//! client ── router ──┬── balancer
//!                    ├── gateway 0 ──┬── the backend, which has many addresses in another subnet
//!                    └── gateway 1 ──┘
//! ```

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use lb_common::vip_map::MAX_INGRESSES;
use lb_tests::{
    Addresses, BackendStatus, Bench, Family, Health, Host, Nginx, SMALL, Server, VIP, eventually, http, pool,
    shell, wait_for,
};

const BACKENDS: usize = 16;

struct Routed {
    bench: Bench,
    gateways: [Host; 2],
    _server: Server,
}

fn gateway(family: Family, index: usize) -> IpAddr {
    Addresses::balancer(19 + index).of(family)
}

fn far(family: Family, index: usize) -> IpAddr {
    let text = if family == Family::V4 {
        format!("10.7.0.{}", index + 1)
    } else {
        format!("2001:db8:7::{}", index + 1)
    };
    text.parse().unwrap()
}

/// Runs lines of `ip`, in which `FAR` is the backends' subnet, and `GW0`, `GW1` and `OWN` are addresses.
#[track_caller]
fn ip(host: &Host, family: Family, lines: &str) {
    let (flag, subnet) = if family == Family::V4 { ("-4", "10.7.0.0/24") } else { ("-6", "2001:db8:7::/64") };
    let lines = lines
        .replace("FAR", subnet)
        .replace("GW0", &gateway(family, 0).to_string())
        .replace("GW1", &gateway(family, 1).to_string())
        .replace("OWN", &Addresses::balancer(0).of(family).to_string());
    for line in lines.split(';') {
        shell(host, &format!("ip {flag} {line}"));
    }
}

impl Routed {
    /// With no daemon yet.
    fn new(family: Family) -> Self {
        let bench = Bench::new(family, 1);
        let backend = &bench.site.backends[0];
        (0..BACKENDS).for_each(|index| backend.add_address("lo", far(family, index)).unwrap());
        let listening: Vec<_> = (0..BACKENDS).map(|index| (far(family, index), 80).into()).collect();
        let server = Server::start(backend, 0, &listening).unwrap();
        let gateways = [0, 1].map(|index| {
            let host =
                bench.site.add_host(&format!("gateway{index}"), Addresses::balancer(19 + index)).unwrap();
            host.set_forwarding(true).unwrap();
            ip(&host, family, &format!("route add FAR via {}", bench.address(0)));
            host
        });
        // These gateways are on the backend's link, and would tell the balancer of each other.
        bench.balancer.host.sysctl("ipv6/conf/eth0/accept_redirects", "0").unwrap();
        Self { bench, gateways, _server: server }
    }

    #[track_caller]
    fn ip(&self, lines: &str) {
        ip(&self.bench.balancer.host, self.bench.family, lines);
    }

    fn start(&mut self, keys: &str) {
        let backends: Vec<_> = (0..BACKENDS).map(|index| far(self.bench.family, index).to_string()).collect();
        self.bench.configure(&format!("mode = 'fullnat'\nbackends = {backends:?}\n{keys}"));
        self.bench.daemon =
            Some(self.bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    }

    /// How many backends the metrics show a route warning for.
    fn warned_backends(&self) -> usize {
        let metrics = http(&self.bench.balancer.host, "metrics").1;
        metrics
            .lines()
            .filter(|it| it.starts_with("lb_backend_route_warnings{") && it.ends_with(" 1"))
            .count()
    }

    fn backends(&self) -> Vec<BackendStatus> {
        self.bench.status().services.remove(0).backends
    }

    /// Its link stays up, and so does its route.
    fn silence(&self, gateway: usize, is_silent: bool) {
        let verb = if is_silent { "nomaster" } else { "master lan" };
        shell(&self.bench.site.router, &format!("ip link set gateway{gateway} {verb}"));
    }

    /// Until every backend takes flows, by exactly these gateways.
    #[track_caller]
    fn await_gateways(&self, gateways: &[usize]) {
        let wanted: BTreeSet<_> =
            gateways.iter().map(|&index| Some(gateway(self.bench.family, index))).collect();
        let used = |it: BackendStatus| if it.slots > 0 { it.next_hop?.gateway } else { None };
        eventually(&format!("the gateways {wanted:?}"), || {
            self.backends().into_iter().map(used).collect::<BTreeSet<_>>() == wanted
        });
    }

    /// What the doctor finds under one name.
    fn findings(&self, check: &str) -> Vec<String> {
        findings(&self.bench, check)
    }
}

fn findings(bench: &Bench, check: &str) -> Vec<String> {
    let report = bench.balancer.command("doctor --json").output().unwrap().stdout;
    let report: serde_json::Value =
        serde_json::Deserializer::from_slice(&report).into_iter().next().unwrap().unwrap();
    report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["check"] == check)
        .map(ToString::to_string)
        .collect()
}

fn a_silent_gateway_is_gone_round(family: Family) {
    let mut lab = Routed::new(family);
    let _nginx = Nginx::start(&lab.bench.site.backends[0], "listen 8080; listen [::]:8080; return 200;");
    lab.ip("route add FAR nexthop via GW0 nexthop via GW1");
    lab.start(
        "on_down = 'reset'\ncheck = ['tcp', { kind = 'http', port = 8080 }, { kind = 'udp', send = 'ping' }]",
    );
    lab.await_gateways(&[0, 1]);
    let mut crowd = lab.bench.crowd(64);
    lab.silence(1, true);
    lab.await_gateways(&[0]);
    assert_eq!((crowd.count_broken(), lab.bench.crowd(64).count_broken()), (0, 0));
    let warning = format!("gateway {} on eth0 is not used: it does not answer", gateway(family, 1));
    assert!(lab.bench.lb("status").contains(&warning));
    assert!(matches!(&lab.findings("multipath")[..], [only] if only.contains(&warning)));
    assert_eq!(lab.warned_backends(), BACKENDS);

    // By the time that a dead server is noticed, checks that were lost at the gateway would have been too.
    let (backend, dead) = (&lab.bench.site.backends[0], far(family, 0));
    backend.remove_address("lo", dead).unwrap();
    eventually("the dead backend to be down", || lab.backends()[0].health == Health::Down);
    backend.add_address("lo", dead).unwrap();
    lab.silence(1, false);
    lab.await_gateways(&[0, 1]);
    assert_eq!(lab.bench.log().matches("backend is down").count(), 1);
    assert!(lab.findings("multipath").is_empty());
    eventually("the warnings to end", || lab.warned_backends() == 0);
}

#[test]
fn a_silent_ipv4_gateway_of_two_takes_no_backend_down() {
    a_silent_gateway_is_gone_round(Family::V4);
}

#[test]
fn a_silent_ipv6_gateway_of_two_takes_no_backend_down() {
    a_silent_gateway_is_gone_round(Family::V6);
}

#[test]
fn nexthop_groups_are_followed() {
    for family in Family::BOTH {
        let mut lab = Routed::new(family);
        lab.bench.balancer.host.sysctl("ipv4/nexthop_compat_mode", "0").unwrap();
        lab.ip("nexthop add id 1 via GW0 dev eth0; nexthop add id 2 via GW1 dev eth0");
        let host = lab.bench.balancer.host.clone();
        let group = |members| shell(&host, &format!("ip nexthop replace id 3 group {members}"));
        group("1");
        lab.ip("route add FAR nhid 3");
        lab.start("");
        lab.await_gateways(&[0]);
        let mut crowd = lab.bench.crowd(32);
        group("2");
        // Sooner than the lookup that the daemon makes every 30 s, with or without a notice.
        let has_moved =
            |it: &BackendStatus| it.next_hop.as_ref().unwrap().gateway == Some(gateway(family, 1));
        let all_moved = || Ok(lab.backends().iter().all(has_moved).then_some(()));
        wait_for("the group's change to be heard", Duration::from_secs(25), all_moved).unwrap();
        group("1/2");
        lab.await_gateways(&[0, 1]);
        lab.silence(0, true);
        lab.await_gateways(&[1]);
        assert_eq!(crowd.count_broken(), 0);
        assert!(!lab.bench.log().contains("no next hop"));
    }
}

#[test]
fn a_multipath_route_survives_the_loss_of_one_link() {
    for family in Family::BOTH {
        let mut lab = Routed::new(family);
        let (host, second) = (lab.bench.balancer.host.clone(), lab.gateways[1].clone());
        let (near, far_end, len) = if family == Family::V4 {
            ("10.8.0.1", "10.8.0.2", 24)
        } else {
            ("2001:db8:8::1", "2001:db8:8::2", 64)
        };
        host.connect("eth1", &second, "side").unwrap();
        lab.ip(&format!(
            "address add {near}/{len} dev eth1; route add FAR nexthop via GW0 nexthop via {far_end}"
        ));
        ip(&second, family, &format!("address add {far_end}/{len} dev side"));
        ip(&lab.bench.site.backends[0], family, &format!("route add {near} via GW1"));
        lab.start("");
        lab.await_gateways(&[0]);
        assert!(lab.bench.lb("status").contains("on eth1 is not used: lb is not attached there"));
        let mut crowd = lab.bench.crowd(64);

        let config = std::fs::read_to_string(lab.bench.balancer.file("lb.toml")).unwrap();
        lab.bench.write_config(&config.replace("'eth0'", "'eth0', 'eth1'"));
        lab.bench.lb("reload");
        let is_on_second = |it: &BackendStatus| {
            it.next_hop.as_ref().is_some_and(|hop| hop.interface == "eth1" && hop.source == near.parse().ok())
        };
        eventually("the second link to be used", || lab.backends().iter().any(is_on_second));
        assert_eq!((crowd.count_broken(), lab.bench.crowd(64).count_broken()), (0, 0));
        second.set_up("side", false).unwrap();
        lab.await_gateways(&[0]);
        assert_eq!((crowd.count_broken(), lab.bench.crowd(64).count_broken()), (0, 0));
        assert!(lab.bench.lb("status").contains("on eth1 is not used: the link is down"));
    }
}

#[test]
fn a_backup_router_takes_over_with_no_change_of_the_routes() {
    let mut lab = Routed::new(Family::V6);
    lab.ip("route add FAR via GW0 metric 1; route add FAR via GW1 metric 2");
    lab.start("check = 'none'");
    lab.await_gateways(&[0]);
    lab.silence(0, true);
    lab.await_gateways(&[1]);
    assert_eq!(lab.bench.crowd(32).count_broken(), 0);
}

#[test]
fn source_rules_are_followed_and_other_rules_are_named() {
    for family in Family::BOTH {
        let mut lab = Routed::new(family);
        lab.ip(
            "route add FAR via GW0; route add FAR via GW1 table 7; rule add from OWN lookup 7 priority 100",
        );
        lab.start("");
        lab.await_gateways(&[1]);
        lab.ip("rule delete priority 100");
        lab.await_gateways(&[0]);
        // Only the rule leads to a route now.
        lab.ip("route delete default; route delete FAR; rule add from OWN lookup 7 priority 100");
        lab.await_gateways(&[1]);
        assert_eq!(lab.bench.crowd(32).count_broken(), 0);
        assert!(lab.findings("routing_rule").is_empty());

        lab.ip("rule add to FAR dport 80 lookup 7 priority 90");
        let warning = "routing rule 90, which selects by dport";
        eventually("the warning", || lab.bench.log().contains(warning));
        assert!(matches!(&lab.findings("routing_rule")[..], [only] if only.contains(warning)));
    }
}

#[test]
fn a_route_with_an_encapsulation_is_named() {
    let mut lab = Routed::new(Family::V4);
    lab.ip("route add FAR encap ip id 1 dst 192.0.2.1 via GW0");
    lab.start("");
    assert!(lab.bench.lb("status").contains("its route has \"encap ip\""));
    assert_eq!(lab.findings("route_encap").len(), 1);
}

#[test]
fn static_neighbours_are_followed_as_they_come_and_go() {
    const STATIC: &str = "02:00:00:00:07:07";
    for family in Family::BOTH {
        let bench = Bench::serving(family, 1, 1, "check = 'none'");
        let real = bench.backend(0).next_hop.unwrap().mac;
        let neighbour = |verb, rest: &str| {
            shell(&bench.balancer.host, &format!("ip neighbour {verb} {} dev eth0 {rest}", bench.address(0)));
        };
        let await_mac =
            |mac: &str| bench.await_backend(0, |it| it.next_hop.as_ref().is_some_and(|it| it.mac == mac));
        for (kind, undoing, undone) in [
            ("nud permanent", "delete", ""),
            ("nud permanent", "replace", "nud stale"),
            ("nud noarp extern_learn", "delete", ""),
        ] {
            neighbour("replace", &format!("lladdr {STATIC} {kind}"));
            await_mac(STATIC);
            neighbour(undoing, undone);
            await_mac(&real);
        }
        assert_eq!(bench.crowd(5).count_broken(), 0);
    }
}

#[test]
fn frames_for_a_thousand_mac_addresses_are_taken_and_those_beyond_are_named() {
    let mut bench = Bench::new(Family::V4, 1);
    let host = bench.balancer.host.clone();
    let mac =
        |index: usize| format!("02:{:02x}:00:00:{:02x}:{:02x}", index * 37 % 256, index >> 8, index % 256);
    // With that of eth0, they fill the data path.
    let add = |index| format!("link add m{index} link eth0 address {} type macvlan", mac(index));
    std::fs::write(bench.balancer.file("batch"), (1..MAX_INGRESSES).map(add).collect::<Vec<_>>().join("\n"))
        .unwrap();
    shell(&host, &format!("ip -batch {}", bench.balancer.file("batch").display()));
    bench.configure(&pool(Family::V4, [0]));
    bench.start();
    shell(&bench.site.router, &format!("ip route add {} via 10.0.0.99", VIP.0));
    // 256 has the lowest sort key beyond the first 32, and 1023 the highest.
    for index in [1, 31, 32, 33, 255, 256, 500, 777, 1023, MAX_INGRESSES - 1] {
        shell(&bench.site.router, &format!("ip neighbour replace 10.0.0.99 lladdr {} dev lan", mac(index)));
        assert_eq!(bench.crowd(2).count_broken(), 0, "{}", mac(index));
    }
    assert!(!bench.log().contains("takes no frames"));

    shell(&host, &format!("ip {}", add(MAX_INGRESSES)));
    let warning = format!("lb takes no frames for the MAC address of m{MAX_INGRESSES}");
    eventually("the warning", || bench.log().contains(&warning));
    assert!(matches!(&findings(&bench, "mac_addresses")[..], [only] if only.contains(&warning)));
}

/// A container bridge, whose address no backend has a route to.
fn add_bridge(host: &Host) {
    host.add_bridge("docker0").unwrap();
    shell(host, "ip address add 172.17.0.1/16 dev docker0; ip address add fd00:17::1/64 dev docker0");
}

#[test]
fn nat_sends_from_the_hosts_only_address_though_that_is_the_vip() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family, 1);
        add_bridge(&bench.balancer.host);
        let vip = Addresses::balancer(0).at(family, 80);
        let service =
            format!("[[service]]\nname = 'web'\nvip = '{vip}'\nmode = 'fullnat'\n{}", pool(family, [0]));
        bench.write_config(&(SMALL.to_owned() + &service));
        bench.start();
        let backend = bench.backend(0);
        assert_eq!((backend.next_hop.unwrap().source, backend.warning), (Some(vip.ip()), None));
        bench.await_backend(0, |it| it.slots > 0);
        assert_eq!(lb_tests::Crowd::open(&bench.site.client, vip, 10).unwrap().count_broken(), 0);
    }
}

#[test]
fn a_host_that_has_only_its_backends_vip_says_so_until_it_gets_another_address() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family, 1);
        let (host, own) = (bench.balancer.host.clone(), Addresses::balancer(0));
        add_bridge(&host);
        bench.site.backends[0].hold(own.of(family)).unwrap();
        let _server = Server::start(&bench.site.backends[0], 0, &[own.at(family, 80)]).unwrap();
        bench.configure(&pool(family, [0]));
        let config = std::fs::read_to_string(bench.balancer.file("lb.toml")).unwrap();
        bench.write_config(&config.replace(&VIP.of(family).to_string(), &own.of(family).to_string()));
        bench.start();
        let cause = format!("this host has only the VIP {} to send from", own.of(family));
        bench.await_backend(0, |it| it.failure.as_ref().is_some_and(|why| why.contains(&cause)));
        assert!(matches!(&findings(&bench, "source_address")[..], [only] if only.contains(&cause)));

        let spare = Addresses::balancer(7);
        spare.nets(16).into_iter().for_each(|net| host.add_address("eth0", net).unwrap());
        bench.await_backend(0, |it| it.slots > 0 && it.warning.is_none());
        assert_eq!(bench.backend(0).next_hop.unwrap().source, Some(spare.of(family)));
    }
}

//! VIPs that are prefixes.

use std::net::{IpAddr, SocketAddr};

use lb_tests::{Family, SMALL, Signal};

use crate::build::{ACK, Ends, SYN, tagged};
use crate::rig::{Fate, Rig, far, flow};

fn service(name: &str, vips: &[&str], backends: impl IntoIterator<Item = u16>) -> String {
    let backends: Vec<_> = backends.into_iter().map(|index| far(Family::V4, index).to_string()).collect();
    format!(
        "[[service]]\nname = '{name}'\nvip = {vips:?}\nmode = 'ipip'\ncheck = 'none'\nbackends = {backends:?}\n"
    )
}

fn config(services: &[String]) -> String {
    format!("announce = 'route'\n{SMALL}{}", services.concat())
}

fn to(vip: &str, number: u32) -> Ends {
    let to: SocketAddr = vip.parse().unwrap();
    Ends { to, ..flow(if to.is_ipv4() { Family::V4 } else { Family::V6 }, 0, number) }
}

#[test]
fn the_longest_prefix_that_has_the_port_wins() {
    let mut rig = Rig::new(
        0,
        &config(&[
            service(
                "wide",
                &["198.18.0.0/15:1-1000", "[2001:db8:100::/40]:1-1000", "198.18.0.0/15:53/udp"],
                [0],
            ),
            service("nested", &["198.18.4.0/22:80", "[2001:db8:100:4::/64]:80"], [1]),
            service("small", &["198.18.4.64/28:79-81", "[2001:db8:100:4::40/124]:79-81"], [2]),
            service("single", &["198.18.4.65:*", "[2001:db8:100:4::41]:*"], [3]),
        ]),
    );
    let cases = [
        (["198.19.255.255", "2001:db8:1ff::1"], 80, 0),
        (["198.18.7.1", "2001:db8:100:4:9::"], 80, 1),
        (["198.18.7.1", "2001:db8:100:4:9::"], 81, 0),
        (["198.18.4.79", "2001:db8:100:4::4f"], 80, 2),
        (["198.18.4.79", "2001:db8:100:4::4f"], 82, 0),
        (["198.18.4.80", "2001:db8:100:4::50"], 80, 1),
        (["198.18.4.65", "2001:db8:100:4::41"], 80, 3),
    ];
    for round in 0..2 {
        for (ip, port, backend) in
            cases.iter().flat_map(|&(ips, port, backend)| ips.map(|ip| (ip, port, backend)))
        {
            let vip = SocketAddr::new(ip.parse().unwrap(), port).to_string();
            let (ends, backend) = (to(&vip, round), far(Family::V4, backend));
            let error = ends.icmp([3, 2], &ends.reversed().tcp(ACK, 9).0);
            for packet in [ends.tcp(SYN, 0), ends.tcp(ACK, 0), ends.extended_ack(), error] {
                assert_eq!(rig.send(&packet), backend, "{vip}");
            }
            assert!(matches!(rig.run(&tagged(ends.tcp(ACK, 0).frame(), 7)), Fate::Sent(_)));
            assert_eq!(
                rig.bench.json(&format!("explain {} {vip}", ends.from))["flow"]["backend"],
                backend.to_string()
            );
        }
        let fragments = to("198.19.0.1:53", round).udp(200).fragments(96, round as u16);
        assert!(fragments.iter().all(|it| rig.send(it) == far(Family::V4, 0)));
        for outside in ["198.20.0.0:80", "[2001:db8:200::]:80"] {
            assert_eq!(rig.run(&to(outside, 0).tcp(SYN, 0).frame()), Fate::Passed);
        }
        assert_eq!(
            rig.run_counted(&to("198.18.0.1:2000", 0).tcp(SYN, 0).frame()),
            (Fate::Dropped, Some("no_service"))
        );
        rig.bench.stop(Signal::SIGKILL);
        rig.restart();
        assert!(rig.bench.status().services.iter().all(|it| it.backends.len() == 1));
    }
}

#[test]
fn flows_to_prefixes_stay_through_pool_changes_sweeps_and_a_split() {
    let vips = ["198.18.0.0/16:80", "[2001:db8:100::/48]:80", "198.19.0.0/28:80"];
    let mut rig = Rig::new(0, &config(&[service("web", &vips, 0..2)]));
    let vip = |number: u32| match number % 3 {
        0 => format!("198.18.0.{}:80", number % 9),
        1 => format!("[2001:db8:100:{number}::]:80"),
        _ => format!("198.19.0.{}:80", number % 16),
    };
    let flows: Vec<_> = (0..120).map(|number| to(&vip(number), number)).collect();
    let send = |rig: &Rig, flags| flows.iter().map(|it| rig.send(&it.tcp(flags, 0))).collect::<Vec<IpAddr>>();
    let backends = send(&rig, SYN);
    assert_eq!(send(&rig, ACK), backends);
    for services in [
        vec![service("web", &vips, 0..6)],
        vec![service("web", &vips, 0..6), service("part", &["198.18.0.0/30:80", "198.19.0.8/29:80"], 0..9)],
        vec![service("web", &vips, 0..6)],
    ] {
        rig.bench.write_config(&config(&services));
        rig.bench.lb("reload");
        (0..2).for_each(|_| rig.await_sweep());
        assert_eq!(send(&rig, ACK), backends);
    }
    assert_eq!(rig.bench.lb("flows --json").matches("established").count(), flows.len());

    rig.bench.stop(Signal::SIGUSR2);
    rig.bench.write_config(&config(&[service("web", &vips, 0..6)]).replace("100_000", "200_000"));
    rig.bench.refusal("run --config lb.toml").says(1, "while wide prefixes have 80 flows");
    assert_eq!(send(&rig, ACK), backends);
}

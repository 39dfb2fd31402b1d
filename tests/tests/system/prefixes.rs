//! VIPs that are prefixes, with routes, held addresses and the agent.

use std::net::SocketAddr;

use lb_tests::{Agent, Bench, Crowd, Family, SMALL, Server, Signal, eventually, pool, shell};

/// The lab's router sends both to the balancer.
const SMALL_PREFIX: &str = "203.0.113.64/28";
const WIDE_PREFIX: &str = "2001:db8:f:0:1::/80";

fn vips() -> [SocketAddr; 4] {
    ["203.0.113.64:443", "203.0.113.79:443", "[2001:db8:f:0:1::7]:443", "[2001:db8:f:0:1:ffff::]:443"]
        .map(|it| it.parse().unwrap())
}

#[test]
fn prefixes_are_announced_checked_and_served_in_every_mode() {
    let mut bench = Bench::new(Family::V4, 2);
    let flags = format!("--vip {SMALL_PREFIX} {WIDE_PREFIX} --from 10.0.0.0/24 2001:db8:1::/64");
    let mut agents: Vec<_> = bench.site.backends.iter().map(|host| Agent::new(host, &flags)).collect();
    let serve = |(host, number)| Server::start(host, number, &["[::]:443".parse().unwrap()]).unwrap();
    let _servers: Vec<_> = bench.site.backends.iter().zip(0..).map(serve).collect();
    let config = |announce: &str, mode: &str| {
        let service = |(family, vip): (Family, String)| {
            format!(
                "[[service]]\nname = '{family:?}'\nvip = '{vip}:443'\nmode = '{mode}'\n{}",
                pool(family, 0..2)
            )
        };
        let services =
            [(Family::V4, SMALL_PREFIX.to_owned()), (Family::V6, format!("[{WIDE_PREFIX}]"))].map(service);
        format!("announce = '{announce}'\n{SMALL}{}", services.concat())
    };
    bench.write_config(&config("route", "l2"));
    bench.start();
    let routes = |bench: &Bench| {
        shell(&bench.balancer.host, "ip route show table all")
            .lines()
            .filter(|it| it.contains("table 108"))
            .map(|it| it.split(' ').next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(routes(&bench), [SMALL_PREFIX, WIDE_PREFIX]);
    assert_eq!(bench.json("status")["routes"], serde_json::json!([SMALL_PREFIX, WIDE_PREFIX]));

    for mode in ["l2", "ipip", "gue", "fullnat"] {
        bench.write_config(&config("route", mode));
        bench.lb("reload");
        eventually("the checks", || {
            bench.status().services.iter().flat_map(|it| &it.backends).all(|it| it.slots > 0)
        });
        let mut crowds = vips().map(|vip| Crowd::open(&bench.site.client, vip, 30).unwrap());
        assert!(crowds.iter().all(|it| !it.spread(2).contains(&0)), "{mode}");
        bench.stop(Signal::SIGUSR2);
        bench.start();
        assert!(crowds.iter_mut().all(|it| it.count_broken() == 0), "{mode}");
    }

    bench.write_config(&config("address", "fullnat"));
    assert!(bench.refusal("reload").message.contains("too many addresses"));
    let held = bench.balancer.host.addresses().unwrap();
    assert!(held.contains(&vips()[0].ip()) && held.contains(&vips()[1].ip()) && routes(&bench).is_empty());

    let local = |bench: &Bench| shell(&bench.site.backends[0], "ip route show table all");
    assert!(local(&bench).contains(SMALL_PREFIX) && local(&bench).contains(WIDE_PREFIX));
    agents[0].process.take().unwrap().stop(Signal::SIGTERM).unwrap();
    assert!(!local(&bench).contains(SMALL_PREFIX) && !local(&bench).contains(WIDE_PREFIX));
}

//! Mode `fullnat`, in front of backends that know nothing of it.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};

use lb_tests::{
    Addresses, Bench, Datagrams, Family, Nginx, Process, SMALL, Server, Signal, Transfers, VIP, eventually,
    rounds, shell,
};
use socket2::{Domain, Socket, Type};

/// Its backends have no VIP, no route beyond their link, and no server yet.
fn plain_bench(family: Family, backends: usize) -> Bench {
    let mut bench = Bench::new(family, backends);
    bench.servers.clear();
    for backend in &bench.site.backends {
        Family::BOTH.into_iter().for_each(|family| backend.remove_address("lo", VIP.of(family)).unwrap());
        shell(backend, "ip route delete default; ip -6 route delete default");
    }
    bench
}

#[test]
fn nginx_on_another_port_serves_through_adds_drains_and_a_crash() {
    let mut bench = plain_bench(Family::V4, 3);
    let _servers: Vec<_> = bench
        .site
        .backends
        .iter()
        .map(|host| Nginx::start(host, "listen 8080; location / { return 200 $remote_addr; }"))
        .collect();
    bench.configure("mode = 'fullnat'\nbackends = ['10.0.1.1:8080', '10.0.1.2:8080']");
    bench.start();
    assert_eq!(bench.status().services[0].checks, ["tcp"]);
    let mut wrk = bench.site.client.command("nice");
    let mut wrk = Process::start(
        wrk.args("wrk -t1 -c8 -d10m --timeout 10s http://203.0.113.10/".split(' ')),
        &bench.balancer.file("wrk"),
    )
    .unwrap();
    bench.lb("backend add 10.0.1.3:8080");
    bench.await_backend(2, |it| it.new_flows > 3);
    bench.stop(Signal::SIGKILL);
    assert_eq!(shell(&bench.site.client, "curl -sf --noproxy '*' http://203.0.113.10/"), "10.0.0.1");
    bench.start();
    bench.lb("backend drain 10.0.1.1 --wait --timeout 1m");
    bench.lb("backend remove 10.0.1.1");
    wrk.signal(Signal::SIGINT).unwrap();
    wrk.wait().unwrap();
    lb_tests::assert_no_errors(&wrk.log());
}

#[test]
fn connections_survive_pool_changes_with_the_balancers_own_address_as_the_vip() {
    let mut bench = Bench::new(Family::V6, 8);
    let vip = Addresses::balancer(0).at(Family::V6, 80);
    bench.write_config(&format!(
        "{SMALL}[[service]]\nname = 'own'\nvip = '{vip}'\nmode = 'fullnat'\nalgorithm = 'ring'\n{}",
        lb_tests::pool(Family::V6, 0..4)
    ));
    bench.start();
    let (mut crowd, mut rng) =
        (lb_tests::Crowd::open(&bench.site.client, vip, 500).unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..20 {
        bench.lb(&crate::pool_changes::random_change(&bench, &mut rng));
        assert_eq!(crowd.count_broken(), 0);
    }
    bench.stop(Signal::SIGUSR2);
    let config = std::fs::read_to_string(bench.balancer.file("lb.toml")).unwrap();
    bench.write_config(&config.replace("20_000", "10_000"));
    bench.refusal("run --config lb.toml").says(1, "cannot be lowered while NAT has flows");
    assert_eq!(crowd.count_broken(), 0);

    bench.write_config(&config.replace("20_000", "30_000"));
    let has_grown = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !has_grown.load(Ordering::Relaxed) {
                assert_eq!(crowd.count_broken(), 0);
            }
        });
        let started = catch_unwind(AssertUnwindSafe(|| bench.start()));
        has_grown.store(true, Ordering::Relaxed);
        started.unwrap();
    });
    assert_eq!((crowd.count_broken(), bench.status().nat_table.unwrap().records), (0, 45_000));
    assert_eq!(lb_tests::Crowd::open(&bench.site.client, vip, 50).unwrap().count_broken(), 0);
}

#[test]
fn new_connections_work_when_the_hosts_port_range_takes_every_port() {
    let mut bench = Bench::new(Family::V4, 1);
    bench.configure("mode = 'fullnat'\nbackends = ['10.0.1.1']");
    bench.daemon = Some(bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    assert!(!bench.status().nat_table.unwrap().shares_ports);
    let open = |bench: &Bench| lb_tests::Crowd::open(&bench.site.client, VIP.at(Family::V4, 80), 20).unwrap();
    let mut earlier = open(&bench);
    shell(&bench.balancer.host, "sysctl net.ipv4.ip_local_port_range='1024 65535'");
    bench.lb("reload");
    assert_eq!((open(&bench).count_broken(), earlier.count_broken()), (0, 0));
    for shown in [bench.log(), bench.lb("status"), bench.lb("doctor")] {
        assert!(shown.contains("NAT shares its ports"), "{shown}");
    }
    assert!(lb_tests::http(&bench.balancer.host, "metrics").1.contains("\nlb_nat_shares_ports 1\n"));
    bench.stop(Signal::SIGKILL);
    bench.start();
    assert_eq!((open(&bench).count_broken(), earlier.count_broken()), (0, 0));
}

#[test]
fn a_connection_works_on_a_port_that_the_backend_still_has_an_abandoned_one_on() {
    let mut bench = Bench::new(Family::V4, 1);
    let service = bench.web("mode = 'fullnat'\nidle_timeout = '1s'\nbackends = ['10.0.1.1']");
    bench.write_config(&format!("nat_ports = '2000'\n{SMALL}{service}"));
    bench.start();
    let open = || lb_tests::Crowd::open(&bench.site.client, VIP.at(Family::V4, 80), 1).unwrap();
    let _abandoned = open();
    bench.await_backend(0, |it| it.flows == 0);
    assert_eq!(open().count_broken(), 0);
}

#[test]
fn short_connections_from_several_clients_all_succeed() {
    let (mut bench, total) = (plain_bench(Family::V4, 1), rounds(40_000, 500_000));
    let _server =
        Nginx::start(&bench.site.backends[0], "listen 8080 backlog=4096; location / { return 200 ok; }");
    shell(&bench.site.backends[0], &format!("sysctl net.ipv4.tcp_max_tw_buckets={}", total * 2));
    // The server closes first, so each port is held for over a minute. The manual asks for three ports a flow.
    let sources: Vec<_> =
        (0..(total * 3).div_ceil(64_000)).map(|index| format!("10.0.9.{}", index + 1)).collect();
    let top = SMALL.replace("20_000", &total.to_string());
    bench.write_config(&format!(
        "nat_sources = {sources:?}\n{top}{}",
        bench.web("mode = 'fullnat'\nbackends = ['10.0.1.1:8080']")
    ));
    bench.start();
    let request = |from: IpAddr| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::IpBindAddressNoPort, &true)?;
        socket.bind(&SocketAddr::new(from, 0).into())?;
        socket.connect_timeout(&VIP.at(Family::V4, 80).into(), std::time::Duration::from_secs(20))?;
        (&socket).write_all(b"GET / HTTP/1.0\r\n\r\n")?;
        let mut response = String::new();
        (&socket).read_to_string(&mut response)?;
        anyhow::ensure!(response.ends_with("ok"), "{response}");
        Ok(())
    };
    std::thread::scope(|scope| {
        for from in (10..14).map(|last| IpAddr::from(Ipv4Addr::new(198, 51, 100, last))) {
            let client = &bench.site.client;
            client.add_address("eth0", from).unwrap();
            scope.spawn(move || client.enter(|| (0..total / 4).try_for_each(|_| request(from))).unwrap());
        }
    });
    // Each connection has timestamps of its own, so a SYN that met a TIME_WAIT would have been refused half the time, and
    // sent again. The backend's count alone also has ACKs that their own connection's FIN overtook.
    let sum = |host, counters: &str| -> u64 {
        let text = shell(host, &format!("nstat -asz {counters}"));
        let counts =
            text.lines().skip(1).map(|line| line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap());
        counts.reduce(|a, b| a + b).unwrap()
    };
    let refused = sum(&bench.site.backends[0], "TcpExtPAWSTimewait TcpExtPAWSEstab TcpExtTCPSYNChallenge");
    let (repeated, status) = (sum(&bench.site.client, "TcpExtTCPSynRetrans"), bench.status());
    println!("{total} connections from {} sources: {:?}", sources.len(), status.nat_table);
    assert!(refused == 0 || repeated == 0, "{refused} segments were refused, and {repeated} SYNs sent again");
    assert_eq!((status.drops["nat_full"], status.services[0].backends[0].new_flows), (0, total as u64));
}

/// With the backend on a second interface of the balancer.
fn everything_gets_through(family: Family) {
    let mut bench = plain_bench(family, 0);
    let (client, host, backend) =
        (bench.site.client.clone(), bench.balancer.host.clone(), lb_tests::Host::new().unwrap());
    let core = lb_tests::Host::new().unwrap();
    host.connect("eth1", &core, "near").unwrap();
    backend.connect("eth0", &core, "far").unwrap();
    core.set_forwarding(true).unwrap();
    let add = |host, link: &str, subnet: u8, last: u8| {
        shell(
            host,
            &format!(
                "ip a add 10.{subnet}.0.{last}/24 dev {link}; ip a add 2001:db8:{subnet}::{last}/64 dev {link}"
            ),
        )
    };
    [(&host, "eth1", 8, 1), (&core, "near", 8, 2), (&core, "far", 7, 1), (&backend, "eth0", 7, 2)]
        .into_iter()
        .for_each(|(host, link, subnet, last)| _ = add(host, link, subnet, last));
    shell(&host, "ip route add 10.7.0.0/24 via 10.8.0.2; ip route add 2001:db8:7::/64 via 2001:db8:8::2");
    // Full segments are offered whatever the link, so only ICMP errors can tell a sender.
    let offer_full_segments = |host, v4: &str, v6: &str| {
        shell(
            host,
            &format!(
                "ip route replace default via {v4} advmss 1460; ip route replace default via {v6} advmss 1440"
            ),
        )
    };
    offer_full_segments(&backend, "10.7.0.1", "2001:db8:7::1");
    offer_full_segments(&client, "198.51.100.1", "2001:db8:c::1");
    let address: IpAddr = ["10.7.0.2", "2001:db8:7::2"][family as usize].parse().unwrap();
    let (transfers, _dns) = (
        Transfers::serve(&backend, 8080, 10_000_000),
        lb_tests::dnsmasq(&backend, 5353, &bench.balancer.file("dnsmasq")),
    );
    let _echo = Server::start(&backend, 0, &[SocketAddr::new(address, 7)]).unwrap();
    let service = |(port, protocol, to): (u16, &str, u16)| {
        format!(
            "[[service]]\nname = 's{port}'\nvip = '{}/{protocol}'\nmode = 'fullnat'\nbackends = ['{}']\n",
            VIP.at(family, port),
            SocketAddr::new(address, to)
        )
    };
    bench.write_config(
        &(SMALL.replace("'eth0'", "'eth0', 'eth1'")
            + &[(80, "tcp", 8080), (53, "udp", 5353), (7, "udp", 7)].map(service).concat()),
    );
    bench.start();
    eventually("the backend", || bench.status().services.iter().all(|service| service.backends[0].slots > 0));
    let router = &bench.site.router;
    let links = [
        [(router, "outside"), (&client, "eth0")],
        [(&core, "far"), (&backend, "eth0")],
        [(router, "balancer0"), (&host, "eth0")],
        [(&core, "near"), (&host, "eth1")],
    ];
    for link in links {
        link.iter().for_each(|(host, name)| host.set_mtu(name, 1280).unwrap());
        bench.lb("reload");
        assert_eq!(shell(&client, &format!("dig +short @{} web.example", VIP.of(family))), "192.0.2.1\n");
        let flow = Datagrams::open(&client, VIP.at(family, 7), 1).impatient();
        eventually(&format!("4,000 bytes to pass {}", link[0].1), || flow.exchange(&[7; 4000]) == [Some(0)]);
        [&client, &backend]
            .into_iter()
            .for_each(|host| _ = shell(host, "ip route flush cache; ip -6 route flush cache"));
        transfers.check(&client, VIP.at(family, 80));
        link.iter().for_each(|(host, name)| host.set_mtu(name, 1500).unwrap());
        [&client, &backend]
            .into_iter()
            .for_each(|host| _ = shell(host, "ip route flush cache; ip -6 route flush cache"));
    }
}

#[test]
fn everything_gets_through_small_links_in_ipv4() {
    everything_gets_through(Family::V4);
}

#[test]
fn everything_gets_through_small_links_in_ipv6() {
    everything_gets_through(Family::V6);
}

#[test]
fn what_nat_cannot_do_is_refused() {
    let bench = plain_bench(Family::V4, 1);
    for (top, keys, words) in [
        ("", "backends = ['2001:db8:1::1:1']", "different IP families"),
        ("", "tracking = 'none'", "must track flows"),
        ("", "check = 'syn'", "use a tcp check"),
        ("nat_ports = '30000-40000'", "", "no ports of its own"),
        ("nat_sources = '10.0.1.1'", "", "another host"),
        ("nat_sources = '10.0.8.0/23'", "", "more than 256"),
    ] {
        bench.write_config(&format!("{top}\n{SMALL}{}", bench.web(&format!("mode = 'fullnat'\n{keys}"))));
        bench.refusal("run --config lb.toml").says(1, words);
    }
}

//! Real transfers over awkward paths, in every mode and pair of families.
//!
//! ```text
//! client ── router ──┬── balancer
//!                    ├── core ── eth0 backend     (a tunnel's way there)
//!                    └────────── eth1 backend     (the replies' way back)
//! ```

use lb_tests::{
    Addresses, Agent, Bench, Datagrams, Family, Host, Process, SMALL, Server, Signal, Transfers, VIP,
    dnsmasq, eventually, shell,
};

const FAR: [&str; 2] = ["10.7.0.2", "2001:db8:7::2"];

/// Moves the backend behind a router. Returns that router.
fn add_core(bench: &Bench) -> Host {
    let (backend, core) =
        (&bench.site.backends[0], bench.site.add_host("core", Addresses::balancer(99)).unwrap());
    core.set_forwarding(true).unwrap();
    shell(
        backend,
        "ip link set eth0 down; ip link set eth0 name eth1 up; ip address add 2001:db8:1::1:1/64 dev eth1",
    );
    shell(backend, "ip route add default via 10.0.0.254; ip route add default via 2001:db8:1::fe");
    backend.connect("eth0", &core, "far").unwrap();
    shell(&core, "ip address add 10.7.0.1/24 dev far; ip address add 2001:db8:7::1/64 dev far");
    shell(backend, "ip address add 10.7.0.2/24 dev eth0; ip address add 2001:db8:7::2/64 dev eth0");
    shell(
        &bench.balancer.host,
        "ip route add 10.7.0.0/24 via 10.0.0.100; ip route add 2001:db8:7::/64 via 2001:db8:1::64",
    );
    core
}

fn filter_strictly(host: &Host) {
    host.sysctl("ipv4/conf/all/rp_filter", "1").unwrap();
}

fn capture(host: &Host, port: &str, filter: &str, bench: &Bench) -> Process {
    let (file, log) =
        (bench.balancer.file(&format!("{port}.pcapng")), bench.balancer.file(&format!("{port}.log")));
    let mut command = host.command("dumpcap");
    let mut dumpcap =
        Process::start(command.args(["-q", "-c", "3000", "-i", port, "-f", filter, "-w"]).arg(file), &log)
            .unwrap();
    dumpcap
        .wait_for("dumpcap", || std::fs::read_to_string(&log).ok().filter(|log| log.contains("File:")))
        .unwrap();
    dumpcap
}

/// Returns the protocols that tshark found.
fn dissect(bench: &Bench, mut dumpcap: Process, port: &str) -> String {
    dumpcap.signal(Signal::SIGINT).unwrap();
    dumpcap.wait().unwrap();
    let file = bench.balancer.file(&format!("{port}.pcapng"));
    // tshark would also check the checksum of the cut-off segment that an ICMPv6 error quotes.
    let check =
        |protocol| format!("-o {protocol}.check_checksum:{}", protocol == "ip" || port != "balancer0");
    let checks = ["ip", "tcp", "udp"].map(check).join(" ");
    let fields = "-e frame.protocols -e _ws.malformed -e _ws.expert.message";
    let report = shell(
        &bench.site.router,
        &format!(
            "tshark -n -r {} {checks} --disable-protocol http -T fields {fields} | sort -u",
            file.display()
        ),
    );
    // The sender's kernel writes one checksum in 65,536 in this form, which every receiver takes.
    let report = report.replace("TCP Checksum 0xffff instead of 0x0000", "");
    assert!(!report.contains("alformed") && !report.contains("hecksum"), "{report}");
    report
}

fn everything_gets_through(mode: &str, backends: Family) {
    let mut bench = Bench::new(Family::V4, 1);
    bench.servers.clear();
    let (client, backend) = (bench.site.client.clone(), bench.site.backends[0].clone());
    Family::BOTH.into_iter().for_each(|family| backend.remove_address("lo", VIP.of(family)).unwrap());
    let core = (mode != "l2").then(|| add_core(&bench));
    [&bench.site.router, &backend].into_iter().chain(&core).for_each(filter_strictly);
    let _agent = if core.is_some() {
        Agent::unwrapping(&backend)
    } else {
        Agent::new(&backend, &format!("--vip {} {}", VIP.0, VIP.1))
    };
    let transfers = Transfers::serve(&backend, 80, 10_000_000);
    let _dns = dnsmasq(&backend, 53, &bench.balancer.file("dnsmasq"));
    let _echo = Server::start(&backend, 0, &Family::BOTH.map(|family| VIP.at(family, 7))).unwrap();

    let vips = Family::BOTH.map(|it| {
        [format!("{}", VIP.at(it, 80)), format!("{}/udp", VIP.at(it, 53)), format!("{}/udp", VIP.at(it, 7))]
    });
    let address = if core.is_some() {
        FAR[backends as usize].into()
    } else {
        Addresses::backend(0).of(backends).to_string()
    };
    bench.write_config(&format!(
        "{SMALL}[[service]]\nname = 'all'\nvip = {:?}\nmode = '{mode}'\nbackends = ['{address}']",
        vips.as_flattened()
    ));
    bench.start();
    let backend_status = || bench.status().services.remove(0).backends.remove(0);
    eventually("the syn check to pass", || backend_status().slots > 0);

    let (last_hop, port) = core.as_ref().map_or((&bench.site.router, "backend0"), |core| (core, "far"));
    let mac = |host: &Host| host.link("eth0").unwrap().mac.unwrap();
    let to_backend = format!("ether dst {}", mac(&backend));
    let forwarded = capture(last_hop, port, &to_backend, &bench);
    let replies = capture(
        &bench.site.router,
        "balancer0",
        &format!("ether src {} and (icmp or icmp6)", mac(&bench.balancer.host)),
        &bench,
    );
    let unwrapped = capture(&backend, "eth0", &to_backend, &bench);
    let exercise = || {
        for family in Family::BOTH {
            assert_eq!(shell(&client, &format!("dig +short @{} web.example", VIP.of(family))), "192.0.2.1\n");
            // A datagram that teaches its sender the MTU is lost.
            let flow = Datagrams::open(&client, VIP.at(family, 7), 1).impatient();
            eventually("4,000 bytes to be echoed", || flow.exchange(&[7; 4000]) == [Some(0)]);
            shell(&client, "ip route flush cache; ip -6 route flush cache");
            shell(&backend, "ip route flush cache; ip -6 route flush cache");
            transfers.check(&client, VIP.at(family, 80));
        }
    };
    exercise();
    let (forwarded, replies) = (dissect(&bench, forwarded, port), dissect(&bench, replies, "balancer0"));
    assert!(forwarded.contains(if mode == "gue" { ":udp" } else { ":tcp" }), "{forwarded}");
    assert!(dissect(&bench, unwrapped, "eth0").contains("ethertype:ip:tcp"));

    if let Some(core) = &core {
        assert!(replies.contains(":icmp:ip:tcp") && replies.contains(":icmpv6:ipv6:tcp"), "{replies}");
        core.set_mtu("far", 1400).unwrap();
        exercise();
        assert_eq!(backend_status().next_hop.unwrap().mtu, 1400);
    }
    // The client still offers full segments, so only ICMP errors can tell the backend.
    bench.site.router.set_mtu("outside", 1280).unwrap();
    client.set_mtu("eth0", 1280).unwrap();
    shell(
        &client,
        "ip route replace default via 198.51.100.1 advmss 1460; ip route replace default via 2001:db8:c::1 advmss 1440",
    );
    exercise();
    assert!(shell(&backend, "ip -6 route get 2001:db8:c::2").contains("mtu 1280"));
}

#[test]
fn l2_to_ipv4_backends() {
    everything_gets_through("l2", Family::V4);
}

#[test]
fn l2_to_ipv6_backends() {
    everything_gets_through("l2", Family::V6);
}

#[test]
fn ipip_to_ipv4_backends() {
    everything_gets_through("ipip", Family::V4);
}

#[test]
fn ipip_to_ipv6_backends() {
    everything_gets_through("ipip", Family::V6);
}

#[test]
fn gue_to_ipv4_backends() {
    everything_gets_through("gue", Family::V4);
}

#[test]
fn gue_to_ipv6_backends() {
    everything_gets_through("gue", Family::V6);
}

//! `lb agent`.

use lb_tests::{Agent, Bench, Datagrams, Family, Health, Host, Refusal, Signal, Stream, VIP, pool, shell};

fn settings(host: &Host) -> String {
    shell(host, "sysctl net.ipv4.conf; ip -brief address; ip link show eth0")
}

#[test]
fn it_hides_the_vip_from_arp_and_undoes_its_changes() {
    let bench = Bench::new(Family::V4, 0);
    let host = bench.site.add_host("plain", lb_tests::Addresses::backend(0)).unwrap();
    bench.site.client.wait_for_path(lb_tests::Addresses::backend(0)).unwrap();
    shell(&host, "sysctl -w net.ipv4.conf.all.rp_filter=1; ip address add 10.0.9.8/32 dev lo");
    let before = settings(&host);
    let flags = "--vip 10.0.9.8 10.0.9.9 2001:db8:1::9:9 --from 10.0.0.1";
    let mut agent = Agent::new(&host, flags);
    // The balancer takes only VIPs that nobody answers for.
    let _daemon = bench.balancer.run("--iface eth0 --vip 10.0.9.9:80 --vip [2001:db8:1::9:9]:80").unwrap();
    shell(
        &host,
        "ip neighbour flush all; curl -s -m 1 --noproxy '*' --interface 10.0.9.9 10.0.0.254:9 || true",
    );
    assert!(
        !shell(&bench.site.router, "ip neighbour show 10.0.9.9")
            .contains(&host.link("eth0").unwrap().mac.unwrap().to_string())
    );

    Refusal::of(&mut agent.instance.command(&format!("agent --iface eth0 {flags}")))
        .says(1, "already running");
    agent.process.take().unwrap().stop(Signal::SIGKILL).unwrap();
    Refusal::of(&mut agent.instance.command("run --iface eth0")).says(1, "the pins of an `lb agent`");
    agent.start("--vip 10.0.9.9");
    assert!(!settings(&host).contains("9:9") && host.link("eth0").unwrap().xdp.is_none());
    assert!(agent.process.take().unwrap().stop(Signal::SIGTERM).unwrap().success());
    assert_eq!(settings(&host), before);

    agent.start(flags);
    agent.process.take().unwrap().stop(Signal::SIGUSR2).unwrap();
    agent.instance.lb("detach").unwrap();
    assert_eq!((settings(&host), agent.instance.pin_dir().exists()), (before, false));
}

#[test]
fn it_unwraps_only_its_vips_from_its_networks() {
    let bench = Bench::serving(
        Family::V4,
        1,
        1,
        "mode = 'ipip'\ncheck = { kind = 'syn', interval = '50ms', timeout = '300ms' }",
    );
    let mut agent = Agent::unwrapping(&bench.site.backends[0]);
    for flags in [
        "--vip 203.0.113.10 --from 10.0.0.2 ::/0",
        "--vip 203.0.113.11 --from 10.0.0.1",
        "--vip 203.0.113.10",
    ] {
        bench.await_backend(0, |it| it.health == Health::Up);
        for (flags, health) in [(flags, Health::Down), ("--vip 203.0.113.10 --from 10.0.0.1", Health::Up)] {
            agent.process.take().unwrap().stop(Signal::SIGUSR2).unwrap();
            agent.start(flags);
            bench.await_backend(0, |it| it.health == health);
        }
    }
}

#[test]
fn it_restarts_without_loss() {
    let mut bench = Bench::new(Family::V6, 1);
    let flags = format!("--vip {} --from 10.0.0.1 --gue-port 7000", VIP.1);
    let mut agent = Agent::new(&bench.site.backends[0], &flags);
    bench.configure(&(pool(Family::V4, 0..1) + "mode = 'gue'\ngue_port = 7000"));
    bench.start();
    let (mut crowd, stream) =
        (bench.crowd(50), Stream::start(Datagrams::open(&bench.site.client, VIP.at(Family::V6, 80), 5)));
    for signal in [Signal::SIGUSR2, Signal::SIGKILL].repeat(5) {
        agent.process.take().unwrap().stop(signal).unwrap();
        assert_eq!(crowd.count_broken(), 0);
        agent.start(&flags);
    }
    assert!(stream.finish() > 50);
}

#[test]
fn it_repairs_settings_and_refuses_a_vip_that_would_answer_arp() {
    let host = Host::new().unwrap();
    host.connect("eth0", &host, "peer").unwrap();
    shell(&host, "sysctl -w net.ipv4.conf.eth0.arp_ignore=3; ip address add 10.0.9.7/24 dev eth0");
    let agent = Agent::new(&host, "--vip 10.0.9.9");
    shell(&host, "sysctl -w net.ipv4.conf.all.arp_ignore=0");
    let values = || shell(&host, "sysctl -n net.ipv4.conf.all.arp_ignore net.ipv4.conf.eth0.arp_ignore");
    lb_tests::eventually("the repair", || values() == "1\n1\n");
    Refusal::of(&mut agent.instance.command(&format!(
        "agent --iface eth0 --vip 10.0.9.7 --pin-dir {}2",
        agent.instance.pin_dir().display()
    )))
    .says(1, "answers ARP for it");
}

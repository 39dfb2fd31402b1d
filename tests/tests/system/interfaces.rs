//! Several interfaces, their XDP modes, and large frames.

use std::net::UdpSocket;
use std::os::fd::AsFd;

use lb_dataplane::sys;
use lb_model::config::XdpMode;
use lb_tests::{
    Addresses, Agent, Bench, Datagrams, Family, Host, ROUTER, SMALL, Signal, Transfers, VIP, eventually,
    pool, shell,
};

/// A link from a bridge on `host`, which has only generic XDP, to `side` on `far`.
fn bridge_to(host: &Host, far: &Host) {
    host.connect("port", far, "side").unwrap();
    host.add_bridge("br1").unwrap();
    host.join_bridge("port", "br1").unwrap();
    shell(host, "ip address add 10.8.0.1/24 dev br1; ip address add 2001:db8:8::1/64 dev br1");
    shell(far, "ip address add 10.8.0.2/24 dev side; ip address add 2001:db8:8::2/64 dev side");
}

fn doctor(bench: &Bench) -> String {
    String::from_utf8(bench.balancer.command("doctor").output().unwrap().stdout).unwrap()
}

#[test]
fn a_native_and_a_generic_interface_run_together_in_generic_mode_or_are_refused() {
    let mut bench = Bench::new(Family::V6, 1);
    bridge_to(&bench.balancer.host, &bench.site.backends[0]);
    let modes = |bench: &Bench| bench.status().interfaces.iter().map(|it| it.xdp_mode).collect::<Vec<_>>();
    bench.configure(&pool(Family::V6, 0..1));
    bench.start();
    let mut crowd = bench.crowd(5);

    bench.write_config(
        &(SMALL.replace("'eth0'", "'eth0', 'br1'") + &bench.web("backends = ['2001:db8:8::2']")),
    );
    bench.refusal("reload").says(1, "cannot add br1 while eth0 runs in native mode");
    assert_eq!((modes(&bench), crowd.count_broken()), (vec![Some(XdpMode::Native)], 0));
    bench.stop(Signal::SIGTERM);
    bench.refusal("run --config lb.toml --xdp native").says(1, "br1 has no native XDP");
    assert_eq!(bench.traces(), [false; 3]);

    bench.start();
    eventually("the backend to be up", || bench.status().services[0].backends[0].slots > 0);
    assert_eq!((modes(&bench), bench.crowd(20).count_broken()), (vec![Some(XdpMode::Generic); 2], 0));
}

#[test]
fn one_driver_that_refuses_native_mode_takes_the_others_out_of_it() {
    let mut bench = Bench::new(Family::V4, 1);
    shell(
        &bench.balancer.host,
        "ip link add eth1 up numrxqueues 1 type veth peer far numtxqueues 4; ethtool -L far tx 4",
    );
    bench.write_config(&(SMALL.replace("'eth0'", "'eth0', 'eth1'") + &bench.web(&pool(Family::V4, 0..1))));
    bench.start();
    assert!(bench.status().interfaces.iter().all(|it| it.xdp_mode == Some(XdpMode::Generic)));
    assert!(bench.log().contains("eth1 refuses native mode"), "{}", bench.log());
}

#[test]
fn an_agent_in_two_modes_still_gives_second_chances() {
    let mut bench = Bench::new(Family::V4, 2);
    let [first, second] = [0, 1].map(|it| bench.site.backends[it].clone());
    bridge_to(&second, &first);
    shell(&second, "ip route add 10.0.1.1 via 10.8.0.2");
    let _agents = [(&first, "side"), (&second, "br1")]
        .map(|(host, other)| Agent::new(host, &format!("--iface {other} --vip {} --from 10.0.0.1", VIP.0)));
    let service = format!("[[service]]\nname = 'web'\nvip = '{}:80'\nmode = 'gue'\n", VIP.0);
    bench.write_config(&format!(
        "{SMALL}{service}second_chance = true\ntracking = 'none'\n{}",
        pool(Family::V4, 0..1)
    ));
    bench.start();
    let mut crowd = bench.crowd(5);
    bench.lb("backend add 10.0.1.2");
    bench.lb("backend drain 10.0.1.1");
    // The first packets go through the agent's process whatever the modes.
    assert_eq!((0..20).map(|_| crowd.count_broken()).sum::<usize>(), 0);
}

#[test]
fn gro_stays_off_beneath_a_bridge_until_lb_leaves() {
    let mut bench = Bench::new(Family::V4, 1);
    bench.servers.clear();
    let (host, transfers) =
        (bench.balancer.host.clone(), Transfers::serve(&bench.site.backends[0], 80, 3_000_000));
    shell(
        &host,
        "ip address flush eth0; ip link set eth0 down; ip link set eth0 name port up; ethtool -K port gro on",
    );
    host.add_bridge("eth0").unwrap();
    host.join_bridge("port", "eth0").unwrap();
    host.settle(Addresses::balancer(0), 16, ROUTER).unwrap();
    // Else the lab's own links would merge the packets, or never cut them.
    shell(
        &bench.site.router,
        "ip neighbour flush all; ethtool -K outside gro off; ethtool -K balancer0 gso off",
    );
    let has_gro = || shell(&host, "ethtool -k port").contains("generic-receive-offload: on");
    bench.configure(&pool(Family::V4, 0..1));
    bench.start();
    transfers.check(&bench.site.client, VIP.at(Family::V4, 80));
    assert!(!has_gro() && !doctor(&bench).contains("[gro]"));

    shell(&host, "ethtool -K port gro on");
    eventually("the repair", || !has_gro());
    bench.stop(Signal::SIGKILL);
    shell(&host, "ethtool -K port gro on");
    shell(&bench.site.router, "ethtool -K balancer0 tx on tso on");
    let report = doctor(&bench);
    assert!(
        report.contains("fix: ethtool -K port gro off") && report.contains("balancer0 tso off"),
        "{report}"
    );

    shell(&host, "ethtool -K port gro off");
    bench.lb("detach");
    assert!(has_gro() && !bench.balancer.pin_dir().exists());
}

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

#[test]
fn frames_that_a_driver_fails_to_send_or_redirect_are_counted_and_reported() {
    let mut bench = Bench::new(Family::V4, 1);
    let (host, backend) = (bench.balancer.host.clone(), bench.site.backends[0].clone());
    host.connect("eth1", &backend, "side").unwrap();
    shell(&host, "ip address add 10.8.0.1/24 dev eth1");
    shell(&backend, "ip address add 10.8.0.2/24 dev side");
    let far = format!(
        "[[service]]\nname = 'far'\nvip = '[{}]:80/udp'\ncheck = 'none'\nbackends = ['10.8.0.2']",
        VIP.1
    );
    let near = bench.web(&(pool(Family::V4, 0..1) + "check = 'none'"));
    bench.write_config(&(SMALL.replace("'eth0'", "'eth0', 'eth1'") + &near + &far));
    bench.daemon = Some(bench.balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap());
    let flows =
        Family::BOTH.map(|family| Datagrams::open(&bench.site.client, VIP.at(family, 80), 3).impatient());
    let failures = || bench.status().interfaces[0].send_failures;
    assert!(flows.iter().all(|it| it.exchange(b"?") == [Some(0); 3]) && failures().total() == 0);

    // Without GRO a veth takes no frame from its peer's XDP.
    shell(&bench.site.router, "ethtool -K balancer0 gro off");
    assert_eq!((flows[0].exchange(b"?"), failures().transmit, failures().redirect), (vec![None; 3], 3, 0));
    host.set_up("eth1", false).unwrap();
    assert_eq!((flows[1].exchange(b"?"), failures().transmit, failures().redirect), (vec![None; 3], 3, 3));

    assert!(bench.lb("status").contains("the driver failed to send 3 frames, and to redirect 3"));
    let metrics = lb_tests::http(&host, "metrics").1;
    assert!(
        metrics.contains("lb_interface_send_failures_total{interface=\"eth0\",kind=\"redirect\"} 3"),
        "{metrics}"
    );
    eventually("a warning", || bench.log().contains("the driver has lost forwarded frames"));
    assert!(!doctor(&bench).contains("[send_failures]"), "none is lost now");
    let socket = bench.site.client.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?)).unwrap();
    std::thread::scope(|scope| {
        let report = scope.spawn(|| doctor(&bench));
        eventually("the doctor", || {
            socket.send_to(b"?", VIP.at(Family::V4, 80)).is_ok() && report.is_finished()
        });
        assert!(report.join().unwrap().contains("fault [send_failures]: eth0"));
    });
}

#[test]
fn interfaces_that_were_left_in_mixed_modes_are_reported() {
    let mut bench = Bench::serving(Family::V4, 1, 1, "");
    bridge_to(&bench.balancer.host, &bench.site.backends[0]);
    let program = sys::program_by_id(bench.status().interfaces[0].program_id.unwrap()).unwrap();
    bench.stop(Signal::SIGUSR2);
    // As an earlier release did.
    let bridge = bench.balancer.host.link("br1").unwrap().index;
    let link = bench.balancer.host.enter(|| Ok(sys::attach_xdp(program.as_fd(), bridge, false)?)).unwrap();
    sys::pin(&link, &bench.balancer.pin_dir().join(format!("lb_link_{bridge}"))).unwrap();
    bench.write_config(&(SMALL.replace("'eth0'", "'eth0', 'br1'") + &bench.web(&pool(Family::V4, 0..1))));
    bench.start();
    let why = "eth0 runs in native mode, and br1 in generic mode";
    assert!(bench.log().contains(why) && doctor(&bench).contains(&format!("are lost\n  {why}")));
    assert_eq!(bench.crowd(5).count_broken(), 0);
}

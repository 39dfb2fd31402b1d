//! A held VIP is announced to its link, and a VIP that is the host's own address is warned of.

use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use lb_tests::{Addresses, Bench, Family, Fleet, Host, SMALL, VIP, eventually, pool, shell};
use lb_userspace::internal::net::{EtherType, PacketSocket};

/// Hears the announcements of both VIPs.
struct Neighbour([PacketSocket; 2]);

impl Neighbour {
    fn new(host: &Host) -> Self {
        Self(
            host.enter(|| {
                Ok([EtherType::ARP, EtherType::IPV6].map(|it| PacketSocket::listen(it, &[]).unwrap()))
            })
            .unwrap(),
        )
    }

    /// For each family, the MAC addresses that were announced since the last call.
    fn heard(&self) -> [Vec<Vec<u8>>; 2] {
        self.0.each_ref().map(|socket| {
            let (mut packet, mut macs) = ([0; 2048], Vec::new());
            while let Ok((len, _)) = socket.receive(&mut packet) {
                if len == 28 && packet[14..18] == VIP.0.octets() && packet[24..28] == VIP.0.octets() {
                    macs.push(packet[8..14].to_vec());
                } else if len == 72
                    && packet[24] == 0xff
                    && packet[40] == 136
                    && packet[48..64] == VIP.1.octets()
                {
                    macs.push(packet[66..72].to_vec());
                }
            }
            macs
        })
    }

    #[track_caller]
    fn await_three(&self, what: &str, host: &Host) {
        let (mac, mut counts) = (host.link("eth0").unwrap().mac.unwrap().0, [0; 2]);
        eventually(what, || {
            for (count, macs) in counts.iter_mut().zip(self.heard()) {
                *count += macs.iter().filter(|it| **it == mac).count();
            }
            counts.iter().all(|&count| count >= 3)
        });
    }
}

#[test]
fn a_vip_is_announced_several_times_and_again_when_its_link_changes() {
    let mut bench = Bench::new(Family::V4, 1);
    let (host, router) = (bench.balancer.host.clone(), bench.site.router.clone());
    let vips = Family::BOTH.map(|family| VIP.at(family, 80).to_string());
    bench.write_config(&format!("{SMALL}[[service]]\nname = 'web'\nvip = {vips:?}"));
    let neighbour = Neighbour::new(&bench.site.backends[0]);
    router.set_up("balancer0", false).unwrap();
    bench.start();
    router.set_up("balancer0", true).unwrap();
    neighbour.await_three("the first carrier", &host);
    // Each time, only two more would be due without the change.
    host.set_mac("eth0", [2, 0, 0, 0, 8, 8]).unwrap();
    neighbour.await_three("a new MAC address", &host);
    shell(&host, "ip address add 10.9.0.1/24 dev eth0");
    neighbour.await_three("a new address", &host);
    let daemon = bench.daemon.as_ref().unwrap();
    daemon.signal(lb_tests::Signal::SIGSTOP).unwrap();
    shell(&router, "ip link set balancer0 down; ip link set balancer0 up");
    bench.site.client.wait_for_path(Addresses::backend(0)).unwrap();
    eventually("the port to forward", || {
        shell(&router, "bridge link show dev balancer0").contains("forwarding")
    });
    daemon.signal(lb_tests::Signal::SIGCONT).unwrap();
    neighbour.await_three("a flap that the daemon did not see", &host);
}

#[test]
fn a_vip_on_the_hosts_own_address_names_the_ports_that_it_hides() {
    let mut bench = Bench::new(Family::V4, 1);
    let Addresses(v4, v6) = Addresses::balancer(0);
    let listen = || {
        let tcp = ["0.0.0.0:22", "127.0.0.1:25", "[::]:179"].map(|it| TcpListener::bind(it).unwrap());
        Ok((tcp, UdpSocket::bind(SocketAddr::new(IpAddr::V6(v6), 123))?))
    };
    let _listeners = bench.balancer.host.enter(listen).unwrap();
    let config = |vip: &str| {
        format!(
            "{SMALL}[[service]]\nname = 'web'\nvip = ['{vip}', '{}:*']\ncheck = 'none'\n{}",
            VIP.0,
            pool(Family::V4, 0..1)
        )
    };
    let warnings = |bench: &Bench, command: &str| bench.json(command)["warnings"].to_string();
    let all = "10.0.0.1 is this host's own address, so service web hides what the host listens on at 22/tcp, 179/tcp, \
               and the answers to the host's outgoing connections";
    bench.write_config(&config(&format!("{v4}:*")));
    assert!(bench.lb("doctor --config lb.toml").contains(all));
    bench.start();
    for shown in [bench.log(), bench.lb("status"), bench.lb("doctor")] {
        assert!(shown.contains(all) && shown.matches(" hides ").count() == 1, "{shown}");
    }
    bench.write_config(&config(&format!("{v4}:80")));
    assert_eq!(warnings(&bench, "reload"), "[]");
    assert!(!bench.lb("status").contains(" hides "));
    bench.write_config(&config(&format!("[{v6}]:1-1000")));
    assert!(warnings(&bench, "reload --dry-run").contains("listens on at 179/tcp\""));
    assert!(
        warnings(&bench, &format!("service add time [{v6}]:123/udp")).contains("listens on at 123/udp\"")
    );
}

#[test]
fn a_push_names_the_ports_that_it_hides_on_each_node() {
    let mut fleet = Fleet::new(Family::V4, 1);
    fleet.push(&pool(Family::V4, 0..1), &format!("--etcd {}", fleet.etcd.urls().join(" ")));
    (0..2).for_each(|node| fleet.start(node));
    let _listeners =
        [0, 1].map(|node| fleet.nodes[node].host.enter(|| Ok(TcpListener::bind("[::]:22")?)).unwrap());
    let own = [Addresses::balancer(0).of(Family::V4), Addresses::balancer(1).of(Family::V4)];
    let vips = own.map(|ip| SocketAddr::new(ip, 22).to_string());
    let ssh = format!("{}[[service]]\nname = 'ssh'\nvip = {vips:?}\n", pool(Family::V4, 0..1));
    let warnings = own.map(|ip| {
        format!("{ip} is this host's own address, so service ssh hides what the host listens on at 22/tcp")
    });
    for flags in ["--dry-run --json", "--json"] {
        let receipt = fleet.push(&ssh, flags);
        assert!(receipt.contains(&warnings[0]), "{receipt}");
    }
    eventually("the other node to warn", || fleet.daemons[1].as_ref().unwrap().log().contains(&warnings[1]));
    eventually("its status to show that", || fleet.lb(1, "status").contains(&warnings[1]));
}

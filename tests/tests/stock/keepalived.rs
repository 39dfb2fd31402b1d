//! One keepalived.conf, run by the real keepalived on IPVS and then imported into `lb`. Clients must see the same.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use lb_tests::{
    Addresses, Bench, Connection, Crowd, Family, Health, Process, SMALL, Server, Signal, VIP, eventually,
    shell,
};

const WEIGHTED: u16 = 80;
const PERSISTENT: u16 = 81;
const TRANSLATED: u16 = 82;
const SORRY_SERVER: usize = 2;

const CONF: &str = r"
$TIMING= \
    delay_loop 0.5 \
    delay_before_retry 0.2 \
    connect_timeout 20
virtual_server 203.0.113.10 80 {
    protocol TCP
    lb_algo wrr
    lb_kind DR
    $TIMING
    sorry_server 10.0.1.3 80
    real_server 10.0.1.1 80 {
        weight 3
        HTTP_GET {
            url {
                path /
                digest DIGEST
            }
        }
    }
    real_server 10.0.1.2 80 {
        TCP_CHECK {
        }
    }
}
virtual_server 203.0.113.10 81 {
    protocol TCP
    lb_algo rr
    lb_kind DR
    persistence_timeout 600
    persistence_granularity 255.255.255.248
    $TIMING
    real_server 10.0.1.1 81 {
        weight 5
        TCP_CHECK {
        }
    }
    real_server 10.0.1.2 81 {
        TCP_CHECK {
        }
    }
}
virtual_server 203.0.113.10 82 {
    protocol TCP
    lb_algo wlc
    lb_kind NAT
    $TIMING
    real_server 10.0.1.1 8080 {
        TCP_CHECK {
        }
    }
    real_server 10.0.1.2 8080 {
        weight 2
        TCP_CHECK {
        }
    }
}
";

/// Spreads are connections for each of the three servers.
#[derive(Debug, PartialEq)]
struct Seen {
    by_turn: Vec<usize>,
    by_load: Vec<usize>,
    /// Of those two crowds, the connections that their backend sees come from the client's address and port.
    from_client: usize,
    /// How many backends each of four networks got, over several connections from two of its addresses.
    backends_of_networks: Vec<usize>,
    networks_on_backends: Vec<usize>,
    networks_after_a_failure: Vec<usize>,
    networks_after_its_return: Vec<usize>,
    all_down: Vec<usize>,
    all_down_without_sorry_server: Option<ErrorKind>,
    all_back: Vec<usize>,
}

#[derive(Clone, Copy)]
enum Director {
    Keepalived,
    Lb,
}

struct Run {
    director: Director,
    bench: Bench,
}

fn client(network: u8, host: u8) -> IpAddr {
    Ipv4Addr::new(198, 51, 100, 16 + 8 * network + host).into()
}

impl Run {
    fn start(director: Director) -> Self {
        let mut run = Self { director, bench: Bench::new(Family::V4, 3) };
        (0..3).for_each(|backend| run.start_server(backend));
        let Bench { site, balancer, .. } = &run.bench;
        for (network, host) in (0..4).flat_map(|network| [(network, 1), (network, 2)]) {
            site.client.add_address("eth0", client(network, host)).unwrap();
        }
        // What a backend sends from its own address is a reply behind NAT, and must pass the balancer.
        for (index, host) in site.backends[..2].iter().enumerate() {
            let own = Addresses::backend(index).0;
            shell(
                host,
                &format!("ip route add 198.51.100.0/24 via 10.0.0.1 table 9; ip rule add from {own} table 9"),
            );
        }
        let digest = shell(&site.client, "echo backend 1 | md5sum");
        fs::write(balancer.file("keepalived.conf"), CONF.replace("DIGEST", &digest[..32])).unwrap();
        match director {
            Director::Keepalived => run.start_keepalived(),
            Director::Lb => run.start_lb(),
        }
        run.await_pool(&[0, 1]);
        run
    }

    fn start_keepalived(&mut self) {
        let balancer = &self.bench.balancer;
        balancer.host.add_address("eth0", VIP.of(Family::V4)).unwrap();
        balancer.host.set_forwarding(true).unwrap();
        for interface in ["all", "eth0"] {
            balancer.host.sysctl(&format!("ipv4/conf/{interface}/send_redirects"), "0").unwrap();
        }
        let mut command = balancer.host.command("keepalived");
        command.args(["--dont-fork", "--log-console", "--no-syslog"]);
        for (flag, file) in
            [("--use-file", "keepalived.conf"), ("--pid", "pid"), ("--checkers_pid", "checkers")]
        {
            command.arg(flag).arg(balancer.file(file));
        }
        self.bench.daemon = Some(Process::start(&mut command, &balancer.file("log")).unwrap());
    }

    fn start_lb(&mut self) {
        let report = self.bench.json("config import keepalived keepalived.conf");
        let notes = report["not_carried_over"].as_array().unwrap();
        assert!(notes.iter().all(|note| note["effect"] != "changed"), "{notes:?}");
        let config = report["config"].as_str().unwrap();
        self.bench.write_config(&format!("{SMALL}{}", &config[config.find("[[service]]").unwrap()..]));
        self.bench.start();
    }

    fn start_server(&mut self, backend: usize) {
        self.bench.servers[backend] = None;
        let own = [WEIGHTED, PERSISTENT, 8080].map(|port| Addresses::backend(backend).at(Family::V4, port));
        let vips = [WEIGHTED, PERSISTENT].map(|port| VIP.at(Family::V4, port));
        let server =
            Server::start(&self.bench.site.backends[backend], backend as u8, &[&own[..], &vips].concat());
        self.bench.servers[backend] = Some(server.unwrap());
    }

    /// Waits until just these real servers are up in all three services.
    fn await_pool(&self, up: &[usize]) {
        eventually("the checks", || {
            let serving: Vec<_> = match self.director {
                Director::Keepalived => {
                    let rules = shell(&self.bench.balancer.host, "ipvsadm-save -n");
                    (0..3)
                        .map(|it| rules.matches(&format!("-r {}:", self.bench.address(it))).count())
                        .collect()
                }
                Director::Lb => {
                    let backends: Vec<_> =
                        self.bench.status().services.into_iter().flat_map(|it| it.backends).collect();
                    let is_up = |it| {
                        backends
                            .iter()
                            .filter(move |b| b.address == self.bench.address(it) && b.health == Health::Up)
                    };
                    (0..2).map(|it| is_up(it).count()).collect()
                }
            };
            let has_sorry_server =
                serving.get(SORRY_SERVER).is_none_or(|&services| (services == 1) == up.is_empty());
            has_sorry_server && (0..2).all(|it| serving[it] == if up.contains(&it) { 3 } else { 0 })
        });
    }

    fn crowd(&self, port: u16, connections: usize) -> Crowd {
        Crowd::open(&self.bench.site.client, VIP.at(Family::V4, port), connections).unwrap()
    }

    fn connect(&self, from: IpAddr) -> std::io::Result<Connection> {
        let open = || Ok(Connection::open(VIP.at(Family::V4, PERSISTENT), Some(SocketAddr::new(from, 0))));
        self.bench.site.client.enter(open).unwrap()
    }

    /// Each network's backends. Its three connections come in a row, where turns alone would part them.
    fn visit(&self) -> Vec<BTreeSet<usize>> {
        let backends =
            |network| [1, 2, 1].map(|host| self.connect(client(network, host)).unwrap().backend).into();
        (0..4).map(backends).collect()
    }

    fn count_from_client(&self, crowds: [&Crowd; 2]) -> usize {
        let sockets: Vec<_> = self.bench.site.backends.iter().map(|host| shell(host, "ss -Htn")).collect();
        let is_seen = |it: &&Connection| {
            let client = it.stream.local_addr().unwrap().to_string();
            sockets[it.backend].split_whitespace().any(|word| word == client)
        };
        crowds.iter().flat_map(|crowd| &crowd.0).filter(is_seen).count()
    }

    fn observe(mut self) -> Seen {
        let spread = |networks: &[BTreeSet<usize>]| {
            (0..3).map(|backend| networks.iter().filter(|it| it.contains(&backend)).count()).collect()
        };
        let (by_turn, by_load) = (self.crowd(WEIGHTED, 12), self.crowd(TRANSLATED, 9));
        let from_client = self.count_from_client([&by_turn, &by_load]);
        let mut networks = self.visit();
        networks.iter_mut().zip(self.visit()).for_each(|(first, second)| first.extend(second));

        self.bench.servers[0] = None;
        self.await_pool(&[1]);
        let networks_after_a_failure = spread(&self.visit());
        self.start_server(0);
        self.await_pool(&[0, 1]);
        let networks_after_its_return = spread(&self.visit());

        self.bench.servers[..2].fill_with(|| None);
        self.await_pool(&[]);
        let all_down = self.crowd(WEIGHTED, 4).spread(3);
        let all_down_without_sorry_server = self.connect(client(0, 1)).err().map(|error| error.kind());
        (0..2).for_each(|backend| self.start_server(backend));
        self.await_pool(&[0, 1]);
        let all_back = self.crowd(WEIGHTED, 12).spread(3);

        self.bench.stop(Signal::SIGTERM);
        Seen {
            by_turn: by_turn.spread(3),
            by_load: by_load.spread(3),
            from_client,
            backends_of_networks: networks.iter().map(BTreeSet::len).collect(),
            networks_on_backends: spread(&networks),
            networks_after_a_failure,
            networks_after_its_return,
            all_down,
            all_down_without_sorry_server,
            all_back,
        }
    }
}

#[test]
fn clients_see_the_same_under_keepalived_and_under_lb() {
    let under_keepalived = Run::start(Director::Keepalived).observe();
    let expected = Seen {
        by_turn: vec![9, 3, 0],
        by_load: vec![3, 6, 0],
        from_client: 21,
        backends_of_networks: vec![1; 4],
        networks_on_backends: vec![2, 2, 0],
        networks_after_a_failure: vec![0, 4, 0],
        networks_after_its_return: vec![0, 4, 0],
        all_down: vec![0, 0, 4],
        all_down_without_sorry_server: Some(ErrorKind::ConnectionRefused),
        all_back: vec![9, 3, 0],
    };
    assert_eq!(under_keepalived, expected);
    assert_eq!(Run::start(Director::Lb).observe(), under_keepalived);
}

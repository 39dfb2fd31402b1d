//! Three nodes that share an etcd, behind a router that learns their routes from real BIRD.

use std::fs;
use std::path::Path;

use crate::{
    Addresses, Agent, Balancer, Crowd, Etcd, Family, Host, Process, Refusal, SMALL, Server, Site, Status,
    VIP, binary, eventually, shell,
};

pub const NODES: usize = 3;

const ROUTER_CONFIG: &str = r#"
router id 10.0.0.254;
protocol device {}
protocol bfd { interface "*" { interval 300 ms; multiplier 5; }; }
protocol kernel { merge paths on; ipv4 { export all; }; }
protocol kernel { merge paths on; ipv6 { export all; }; }
template bgp node { local as 65000; bfd on; passive on; error wait time 1, 1; }
"#;

pub struct Fleet {
    pub daemons: Vec<Option<Process>>,
    pub nodes: Vec<Balancer>,
    pub etcd: Etcd,
    pub site: Site,
    pub family: Family,
    _birds: Vec<Process>,
    _servers: Vec<Server>,
    _agents: Vec<Agent>,
}

/// Its socket and its log are named after `stem`.
fn start_bird(host: &Host, config: &Path, stem: &Path) -> Process {
    let mut bird = host.command("bird");
    bird.arg("-d").arg("-c").arg(config).arg("-s").arg(stem.with_extension("sock"));
    Process::start(&mut bird, &stem.with_extension("log")).unwrap()
}

/// In place of the router's fixed routes to the VIPs.
pub fn start_router_bird(site: &Site, stem: &Path) -> Process {
    let session = |node: usize| {
        let Addresses(v4, v6) = Addresses::balancer(node);
        [(v4.to_string(), "ipv4"), (v6.to_string(), "ipv6")].map(|(address, channel)| {
            format!("protocol bgp from node {{ neighbor {address} as 65001; {channel} {{ import all; export none; }}; }}\n")
        })
    };
    let config = stem.with_extension("conf");
    fs::write(&config, ROUTER_CONFIG.to_owned() + &(0..NODES).flat_map(session).collect::<String>()).unwrap();
    shell(&site.router, "ip route delete 203.0.113.0/24; ip route delete 2001:db8:f::/64");
    start_bird(&site.router, &config, stem)
}

/// The router learns its routes from each node.
pub fn start_birds(site: &Site, nodes: &[Balancer]) -> Vec<Process> {
    let start = |node: &Balancer| {
        start_bird(&node.host, "../packaging/examples/bird.conf".as_ref(), &node.file("bird"))
    };
    [start_router_bird(site, &nodes[0].file("router"))].into_iter().chain(nodes.iter().map(start)).collect()
}

impl Fleet {
    /// With no daemon yet, and nothing in etcd. Each backend runs an agent.
    pub fn new(family: Family, backends: usize) -> Self {
        let site = Site::new(NODES, backends).unwrap();
        let nodes: Vec<_> =
            site.balancers.iter().map(|host| Balancer::new(host, &binary()).unwrap()).collect();
        nodes.iter().for_each(|node| {
            fs::write(node.file("lb.toml"), format!("announce = 'route'\n{SMALL}")).unwrap();
        });
        let birds = start_birds(&site, &nodes);
        let servers = site
            .backends
            .iter()
            .zip(0..)
            .map(|(host, it)| Server::start(host, it, &[VIP.at(family, 80)]).unwrap());
        let flags = format!("--vip {} --from 10.0.0.0/16 2001:db8:1::/64", VIP.of(family));
        Self {
            daemons: nodes.iter().map(|_| None).collect(),
            etcd: Etcd::start(&site, 3, false),
            _birds: birds,
            _servers: servers.collect(),
            _agents: site.backends.iter().map(|host| Agent::new(host, &flags)).collect(),
            nodes,
            site,
            family,
        }
    }

    /// Serving the VIP's port 80 as `web`, on the first `running` nodes.
    pub fn serving(family: Family, backends: usize, running: usize, keys: &str) -> Self {
        let mut fleet = Self::new(family, backends);
        fleet.push(keys, &format!("--etcd {}", fleet.etcd.urls().join(" ")));
        (0..running).for_each(|node| fleet.start(node));
        fleet.await_routes(&(0..running).collect::<Vec<_>>());
        fleet
    }

    #[track_caller]
    pub fn push(&self, keys: &str, flags: &str) -> String {
        let service = format!("[[service]]\nname = 'web'\nvip = '{}'\n{keys}", VIP.at(self.family, 80));
        fs::write(self.nodes[0].file("services.toml"), service).unwrap();
        self.lb(0, &format!("config push services.toml {flags}"))
    }

    pub fn flags(&self, node: usize) -> String {
        format!(
            "--config lb.toml --metrics 127.0.0.1:9464 --node-name n{node} --etcd {}",
            self.etcd.urls().join(" ")
        )
    }

    #[track_caller]
    pub fn start(&mut self, node: usize) {
        self.daemons[node] = Some(self.nodes[node].run(&self.flags(node)).unwrap());
    }

    /// As a power cut: it says nothing to anyone, and its port on the switch stays up.
    pub fn fail(&mut self, node: usize) {
        self.daemons[node] = None;
        shell(&self.site.router, &format!("ip link set balancer{node} nomaster"));
    }

    #[track_caller]
    pub fn lb(&self, node: usize, arguments: &str) -> String {
        self.nodes[node].lb(arguments).unwrap()
    }

    #[track_caller]
    pub fn json(&self, node: usize, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&self.lb(node, &format!("{arguments} --json"))).unwrap()
    }

    #[track_caller]
    pub fn refusal(&self, node: usize, arguments: &str) -> Refusal {
        Refusal::of(&mut self.nodes[node].command(arguments))
    }

    #[track_caller]
    pub fn status(&self, node: usize) -> Status {
        self.nodes[node].status().unwrap()
    }

    /// Until every running node has the newest revision that any has, and every backend its first result.
    #[track_caller]
    pub fn await_agreement(&self) {
        eventually("the nodes to agree", || {
            let all: Vec<_> =
                (0..NODES).filter(|&it| self.daemons[it].is_some()).map(|it| self.status(it)).collect();
            let sight =
                |it: &Status| (it.fleet.as_ref().unwrap().revision, it.services[0].table_digest.clone());
            all.iter().all(|it| sight(it) == sight(&all[0]))
        });
    }

    /// The nodes that the router spreads the VIP over.
    pub fn routes(&self) -> Vec<usize> {
        let family = if self.family == Family::V4 { 4 } else { 6 };
        let route = shell(&self.site.router, &format!("ip -{family} route show {}", VIP.of(self.family)));
        (0..NODES)
            .filter(|&it| route.contains(&format!("via {} ", Addresses::balancer(it).of(self.family))))
            .collect()
    }

    #[track_caller]
    pub fn await_routes(&self, nodes: &[usize]) {
        eventually(&format!("routes to nodes {nodes:?}"), || self.routes() == nodes);
    }

    pub fn address(&self, backend: usize) -> std::net::IpAddr {
        Addresses::backend(backend).of(self.family)
    }

    #[track_caller]
    pub fn crowd(&self, connections: usize) -> Crowd {
        Crowd::open(&self.site.client, VIP.at(self.family, 80), connections).unwrap()
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for node in self.nodes.iter().filter(|_| std::thread::panicking()) {
            for name in ["log", "bird.log"] {
                let log = fs::read_to_string(node.file(name)).unwrap_or_default();
                let lines: Vec<_> = log.lines().collect();
                eprintln!(
                    "--- the end of a node's {name}\n{}",
                    lines[lines.len().saturating_sub(6)..].join("\n")
                );
            }
        }
    }
}

//! 10,000 connections in every mode, through pool changes, a power cut, a failback and a partition.

use std::fs;
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use lb_tests::{
    Addresses, Agent, Family, Nginx, Peers, Process, Signal, VIP, eventually, pool, shell, start_birds,
};

use super::clients::{Clients, serve};

const SERVICES: [(u16, &str); 6] = [
    (80, "mode = 'l2'"),
    (81, "mode = 'gue'"),
    (NAT, "mode = 'nat'\npick = 'round-robin'"),
    (83, "mode = 'fullnat'"),
    (84, "mode = 'l2'\npick = 'round-robin'"),
    (PERSISTENT, "mode = 'gue'\npick = 'round-robin'\npersistence = '10m'"),
];
const NAT: u16 = 82;
const PERSISTENT: u16 = 85;
const BACKENDS: usize = 5;
/// What a failover may lose is younger than this.
const LAG: Duration = Duration::from_millis(200);

/// Two of these tests at once would need more descriptors than a process may have.
static TURN: Mutex<()> = Mutex::new(());

/// What moves the traffic between the nodes.
trait Routing {
    /// Returns once the traffic goes to these nodes alone, or to one of them.
    fn settle(&mut self, peers: &Peers, nodes: &[usize]);
    /// A node that gets traffic.
    fn active(&self, peers: &Peers) -> usize;
    fn power(&mut self, peers: &Peers, node: usize, is_on: bool);
}

struct Scene<R> {
    routing: R,
    peers: Peers,
    top_keys: &'static str,
    clients: Clients,
    _servers: Vec<Nginx>,
    _agents: Vec<Agent>,
}

impl<R: Routing> Scene<R> {
    fn start(mut peers: Peers, top_keys: &'static str, routing: impl FnOnce(&Peers) -> R) -> Self {
        let (family, backends) = (peers.family, &peers.site.backends);
        let servers = backends.iter().enumerate().map(|(number, host)| serve(host, number, 80..86)).collect();
        let flags = format!("--vip {} --from 10.0.0.0/16 2001:db8:1::/64", VIP.of(family));
        let agents = backends.iter().map(|host| Agent::new(host, &flags)).collect();
        peers.start_all(&config(top_keys, family, &[0, 1, 2]));
        let mut routing = routing(&peers);
        routing.settle(&peers, &peers.running());
        Self { routing, peers, top_keys, clients: Clients::default(), _servers: servers, _agents: agents }
    }

    fn vips(&self) -> Vec<SocketAddr> {
        SERVICES.iter().map(|&(port, _)| VIP.at(self.peers.family, port)).collect()
    }

    #[track_caller]
    fn open(&mut self, each: usize) {
        self.clients.join(Clients::open(&self.peers.site.client, &self.vips(), each));
    }

    /// By a reload on each node that runs. The others get the file for when they boot.
    #[track_caller]
    fn set_pool(&self, backends: &[usize]) {
        let config = config(self.top_keys, self.peers.family, backends);
        (0..self.peers.nodes.len()).for_each(|node| self.peers.configure(node, &config));
        self.peers.on_each("reload");
    }

    fn fail_over(&mut self, node: usize) {
        // No event marks it: the promise is for any connection of this age.
        std::thread::sleep(LAG);
        self.peers.cut_power(node);
        self.routing.power(&self.peers, node, false);
        self.routing.settle(&self.peers, &self.peers.running());
    }

    fn boot(&mut self, node: usize) {
        self.peers.boot(node);
        assert_eq!(self.peers.status(node).sync.unwrap().started_without.len(), 0);
        self.routing.power(&self.peers, node, true);
        self.routing.settle(&self.peers, &self.peers.running());
    }

    /// With `keeps_quiet_flows`, all stay silent through the first failover and the pool change after it.
    fn play(mut self, keeps_quiet_flows: bool) {
        let first = Addresses::backend(0).of(self.peers.family);
        self.open(500);
        self.set_pool(&[0, 1, 2, 3]);
        self.open(500);
        self.peers.on_each(&format!("backend weight {first} 3 --all-services"));
        self.open(400);
        // A node that boots later has never heard of the backend that goes here.
        let sticky = *self.clients.backends(PERSISTENT).first().unwrap() as usize;
        let gone = if sticky == 1 { 2 } else { 1 };
        let mut backends: Vec<_> = (0..4).filter(|&it| it != gone).collect();
        self.set_pool(&backends);
        self.open(267);
        assert!(self.clients.len() >= 10_000 && self.clients.backends(NAT).len() == 4);

        let lost = self.routing.active(&self.peers);
        self.fail_over(lost);
        if !keeps_quiet_flows {
            self.clients.assert_whole("the power cut");
        }
        backends.push(4);
        self.set_pool(&backends);
        self.clients.assert_whole("the power cut and a pool change");
        self.open(20);

        self.boot(lost);
        for other in (0..self.peers.nodes.len()).filter(|&it| it != lost) {
            self.peers.lb(other, "node drain --wait --timeout 30s");
        }
        self.routing.settle(&self.peers, &[lost]);
        self.clients.assert_whole("the failback");

        // While it alone has the traffic, it opens and changes what the others learn only later.
        self.peers.partition(lost);
        self.open(20);
        backends.retain(|&it| it != 3 || it == sticky);
        self.set_pool(&backends);
        self.open(20);
        self.peers.heal(lost);
        (0..self.peers.nodes.len()).for_each(|node| _ = self.peers.lb(node, "node enable"));
        self.fail_over(lost);
        self.clients.assert_whole("a partition and a power cut");
        self.open(20);
        assert_eq!(self.clients.backends(PERSISTENT), [sticky as u8].into());
    }
}

fn config(top_keys: &str, family: Family, backends: &[usize]) -> String {
    let service = |(port, keys): (u16, &str)| {
        let (vip, pool) = (VIP.at(family, port), pool(family, backends.iter().copied()));
        format!(
            "[[service]]\nname = 'p{port}'\nvip = '{vip}'\n{keys}\ncheck = {{ kind = 'tcp', timeout = '3s' }}\n{pool}"
        )
    };
    format!("{top_keys}\n{}", SERVICES.map(service).concat())
}

/// Has the backends send the replies of mode `nat` by these gateways.
fn route_replies(peers: &Peers, gateways: &[String]) {
    let (ip, clients) =
        if peers.family == Family::V4 { ("ip", "198.51.100.0/24") } else { ("ip -6", "2001:db8:c::/64") };
    let hops: Vec<_> = gateways.iter().map(|it| format!("nexthop via {it}")).collect();
    for backend in &peers.site.backends {
        let rule =
            format!("{ip} rule list table 7 | grep -q . || {ip} rule add to {clients} sport {NAT} table 7");
        shell(backend, &format!("{ip} route replace default table 7 {}; {rule}", hops.join(" ")));
    }
}

struct Vrrp(Vec<Option<Process>>);

impl Vrrp {
    const SOURCE: &str = "10.0.9.1";
    const GATEWAY: &str = "10.0.0.100";

    fn start(peers: &Peers) -> Self {
        shell(&peers.site.router, "ip route replace 203.0.113.0/24 dev lan");
        route_replies(peers, &[Self::GATEWAY.into()]);
        let mut vrrp = Self(vec![None, None]);
        (0..2).for_each(|node| vrrp.power(peers, node, true));
        vrrp
    }

    fn holders(peers: &Peers) -> Vec<usize> {
        let has_vip =
            |&node: &usize| peers.nodes[node].host.addresses().unwrap().contains(&VIP.of(Family::V4));
        peers.running().into_iter().filter(has_vip).collect()
    }
}

impl Routing for Vrrp {
    fn settle(&mut self, peers: &Peers, nodes: &[usize]) {
        eventually("a master", || matches!(Self::holders(peers)[..], [master] if nodes.contains(&master)));
    }

    fn active(&self, peers: &Peers) -> usize {
        Self::holders(peers)[0]
    }

    fn power(&mut self, peers: &Peers, node: usize, is_on: bool) {
        let balancer = &peers.nodes[node];
        if !is_on {
            // Its link is down already, so nobody hears it leave.
            self.0[node].take().unwrap().stop(Signal::SIGTERM).unwrap();
            return;
        }
        let addresses = format!("203.0.113.10/32\n{}/32\n{}/32", Self::SOURCE, Self::GATEWAY);
        let config = include_str!("../../../../packaging/examples/keepalived.conf")
            .replace("203.0.113.10/32", &addresses);
        let quick =
            config.replace("advert_int 1", "version 3\nadvert_int 0.5").replace("preempt_delay 3", "");
        fs::write(balancer.file("vrrp.conf"), quick).unwrap();
        let mut command = balancer.wrapper("keepalived");
        command.args(["--dont-fork", "--log-console", "--log-detail", "--vrrp"]);
        for (flag, file) in [("-f", "vrrp.conf"), ("-p", "main.pid"), ("-r", "vrrp.pid")] {
            command.arg(flag).arg(balancer.file(file));
        }
        fs::write(balancer.file("vrrp.log"), "").unwrap();
        let keepalived =
            self.0[node].insert(Process::start(&mut command, &balancer.file("vrrp.log")).unwrap());
        eventually("keepalived to find lb ready", || keepalived.log().contains("priority from 100 to 150"));
    }
}

#[test]
fn a_vrrp_pair_loses_no_connection() {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let top_keys = "announce = 'none'\nnat_sources = '10.0.9.1'";
    Scene::start(Peers::new(Family::V4, 2, BACKENDS), top_keys, Vrrp::start).play(false);
}

/// The replies of NAT are spread over the nodes too, by another hash than the requests.
struct Bgp {
    _birds: Vec<Process>,
}

impl Routing for Bgp {
    fn settle(&mut self, peers: &Peers, nodes: &[usize]) {
        let gateways: Vec<_> = nodes.iter().map(|&node| Addresses::balancer(node).1.to_string()).collect();
        let leads_there = |address: &str| {
            let route = shell(&peers.site.router, &format!("ip -6 route show {address}"));
            route.matches("via ").count() == nodes.len()
                && gateways.iter().all(|it| route.contains(&format!("via {it} ")))
        };
        eventually(&format!("routes to nodes {nodes:?}"), || {
            ["2001:db8:f::10", "2001:db8:9::1"].into_iter().all(leads_there)
        });
        route_replies(peers, &gateways);
    }

    fn active(&self, _: &Peers) -> usize {
        0
    }

    fn power(&mut self, _: &Peers, _: usize, _: bool) {}
}

#[test]
fn three_nodes_behind_bird_lose_no_connection_even_if_it_is_silent() {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let top_keys = "announce = 'route'\nnat_sources = '2001:db8:9::1'\nsync_flows = 'all'";
    let bgp = |peers: &Peers| Bgp { _birds: start_birds(&peers.site, &peers.nodes) };
    Scene::start(Peers::new(Family::V6, 3, BACKENDS), top_keys, bgp).play(true);
}

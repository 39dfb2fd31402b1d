//! A pair of nodes with real keepalived, and the example `keepalived.conf`.

use std::fs;
use std::time::{Duration, Instant};

use lb_tests::{
    Addresses, Balancer, Crowd, Family, Host, Process, SMALL, Server, Signal, Site, VIP, eventually, http,
    pool, shell,
};

const QUICK: &str = "check = { kind = 'syn', interval = '200ms', timeout = '1s' }\n";

struct Node {
    keepalived: Process,
    daemon: Process,
    balancer: Balancer,
}

struct Pair {
    nodes: [Node; 2],
    servers: Vec<Server>,
    site: Site,
    family: Family,
}

impl Pair {
    /// Returns once both nodes are ready, and one has the VIP.
    fn start(family: Family) -> Self {
        let site = Site::new(2, 2).unwrap();
        let servers = Self::servers(&site.backends, family);
        Self::with(site, servers, family, ("", &pool(family, 0..2)))
    }

    /// Each node is a backend too, and there is no other.
    fn of_two_boxes(family: Family, keys: &str) -> Self {
        let site = Site::new(2, 0).unwrap();
        site.balancers.iter().for_each(|host| host.hold(VIP.of(family)).unwrap());
        let servers = Self::servers(&site.balancers, family);
        let both = [0, 1].map(|node| Addresses::balancer(node).of(family).to_string());
        let pair = Self::with(
            site,
            servers,
            family,
            (&format!("peers = {both:?}\n"), &format!("{keys}\nbackends = {both:?}")),
        );
        let has_both =
            |node: &Node| node.balancer.status().unwrap().services[0].backends.iter().all(|it| it.slots > 0);
        eventually("each to find the other", || pair.nodes.iter().all(has_both));
        pair
    }

    fn with(site: Site, servers: Vec<Server>, family: Family, (top_keys, keys): (&str, &str)) -> Self {
        shell(
            &site.router,
            "ip route replace 203.0.113.0/24 dev lan; ip route replace 2001:db8:f::/64 dev lan",
        );
        let mut vrrp = include_str!("../../../packaging/examples/keepalived.conf").to_owned();
        if family == Family::V6 {
            vrrp = vrrp.replace("203.0.113.10/32", &format!("{}/128", VIP.1));
        }
        let start = |host| {
            let balancer = Balancer::new(host, &lb_tests::binary()).unwrap();
            let vip = VIP.at(family, 80);
            let service = format!("[[service]]\nname = 'web'\nvip = '{vip}'\n{QUICK}{keys}");
            fs::write(balancer.file("lb.toml"), format!("announce = 'none'\n{top_keys}{SMALL}{service}"))
                .unwrap();
            fs::write(balancer.file("vrrp.conf"), &vrrp).unwrap();
            let daemon = balancer.run("--config lb.toml --metrics 127.0.0.1:9464").unwrap();
            let mut command = balancer.wrapper("keepalived");
            command.args(["--dont-fork", "--log-console", "--log-detail", "--vrrp"]);
            for (flag, file) in [("-f", "vrrp.conf"), ("-p", "main.pid"), ("-r", "vrrp.pid")] {
                command.arg(flag).arg(balancer.file(file));
            }
            Node {
                keepalived: Process::start(&mut command, &balancer.file("vrrp.log")).unwrap(),
                daemon,
                balancer,
            }
        };
        let pair = Self { nodes: [&site.balancers[0], &site.balancers[1]].map(start), servers, site, family };
        eventually("both to be ready", || pair.logged("priority from 100 to 150") == [1, 1]);
        eventually("a master", || pair.holders().len() == 1);
        pair
    }

    fn servers(hosts: &[Host], family: Family) -> Vec<Server> {
        let start = |(host, number)| Server::start(host, number, &[VIP.at(family, 80)]).unwrap();
        hosts.iter().zip(0..).map(start).collect()
    }

    fn holders(&self) -> Vec<usize> {
        let listing = format!("ip address show dev eth0 to {}", VIP.of(self.family));
        let has_vip = |&node: &usize| !shell(&self.site.balancers[node], &listing).is_empty();
        (0..2).filter(has_vip).collect()
    }

    fn crowd(&self) -> Crowd {
        Crowd::open(&self.site.client, VIP.at(self.family, 80), 40).unwrap()
    }

    /// How often keepalived has logged these words, on each node.
    fn logged(&self, words: &str) -> [usize; 2] {
        self.nodes.each_ref().map(|node| node.keepalived.log().matches(words).count())
    }

    /// Until the other node alone has the VIP, and forwards old and new connections.
    #[track_caller]
    fn await_takeover(&self, master: usize, crowd: &mut Crowd) {
        eventually("the other to take over", || self.holders() == [1 - master]);
        assert_eq!((crowd.count_broken(), self.crowd().count_broken()), (0, 0));
        let status = self.nodes[1 - master].balancer.status().unwrap();
        assert!(status.services[0].backends.iter().all(|it| it.packets > 0));
    }
}

fn a_master_that_alone_loses_its_backends_gives_up_the_vip(family: Family) {
    let pair = Pair::start(family);
    let (mut crowd, master) = (pair.crowd(), pair.holders()[0]);
    let own = Addresses::balancer(master).of(family);
    for backend in &pair.site.backends {
        shell(backend, &format!("ip route add blackhole {own}"));
    }
    pair.await_takeover(master, &mut crowd);
}

#[test]
fn a_master_that_alone_loses_its_ipv4_backends_gives_up_the_vip() {
    a_master_that_alone_loses_its_backends_gives_up_the_vip(Family::V4);
}

#[test]
fn a_master_that_alone_loses_its_ipv6_backends_gives_up_the_vip() {
    a_master_that_alone_loses_its_backends_gives_up_the_vip(Family::V6);
}

#[test]
fn two_boxes_never_bounce_a_packet_and_the_survivor_keeps_its_connections() {
    let pair = Pair::of_two_boxes(Family::V4, "pick = 'round-robin'");
    let (mut crowd, master) = (pair.crowd(), pair.holders()[0]);
    assert_eq!((crowd.spread(2), crowd.count_broken()), (vec![20, 20], 0));
    let standby = &pair.nodes[1 - master].balancer;
    let status = standby.status().unwrap();
    let (own, other) = (&status.services[0].backends[1 - master], &status.services[0].backends[master]);
    assert_eq!((own.own_host, own.flows, other.packets), (true, 20, 0));
    assert!(status.peers.len() == 1 && status.peers[0].mac.is_some());
    standby.lb("doctor").unwrap();

    pair.site.router.set_up(&format!("balancer{master}"), false).unwrap();
    crowd.0.retain(|connection| connection.backend != master);
    eventually("the other to take over", || pair.holders() == [1 - master]);
    assert_eq!(crowd.count_broken(), 0);
    eventually("the other to be missed", || {
        standby.status().unwrap().services[0].backends[master].slots == 0
    });
    assert_eq!(pair.crowd().spread(2)[1 - master], 40);
}

#[test]
fn two_boxes_that_hash_hand_every_connection_over() {
    // The peer is no client, and has to check the service all the same.
    let pair = Pair::of_two_boxes(Family::V6, "clients = ['2001:db8:c::/64']");
    let (mut crowd, master) = (pair.crowd(), pair.holders()[0]);
    // A check may have come before the node knew its peer's MAC address.
    let drops = || pair.nodes.each_ref().map(|it| it.balancer.status().unwrap().drops.remove("not_a_client"));
    let before = drops();
    pair.nodes[master].balancer.lb("node drain").unwrap();
    pair.await_takeover(master, &mut crowd);
    assert_eq!(drops(), before);
}

#[test]
fn a_drained_master_hands_its_connections_over() {
    let pair = Pair::start(Family::V6);
    let (mut crowd, master) = (pair.crowd(), pair.holders()[0]);
    pair.nodes[master].balancer.lb("node drain").unwrap();
    pair.await_takeover(master, &mut crowd);
}

#[test]
fn a_stopped_master_forwards_until_the_vip_has_moved() {
    let mut pair = Pair::start(Family::V4);
    let (mut crowd, master) = (pair.crowd(), pair.holders()[0]);
    pair.nodes[master].daemon.signal(Signal::SIGTERM).unwrap();
    eventually("the probe to fail", || {
        http(&pair.site.balancers[master], "readyz") == (503, "stopping\n".into())
    });
    eventually("the VIP to leave", || {
        assert_eq!(crowd.count_broken(), 0);
        !pair.holders().contains(&master)
    });
    pair.await_takeover(master, &mut crowd);
    let daemon = &mut pair.nodes[master].daemon;
    assert!(daemon.wait().unwrap().success() && !daemon.log().contains("still on this host"));
    assert!(pair.site.balancers[master].link("eth0").unwrap().xdp.is_none());
}

#[test]
fn the_vip_stays_put_while_every_node_has_lost_the_pool() {
    let mut pair = Pair::start(Family::V4);
    let (master, transitions) = (pair.holders(), pair.logged("Entering"));
    pair.servers.clear();
    eventually("both to lose the pool", || pair.logged("priority from 150 to 100") == [1, 1]);
    // No event marks a takeover that does not happen. One would have come after `preempt_delay` and three adverts.
    let lost = Instant::now();
    eventually("the time of a takeover to pass", || {
        assert_eq!(pair.holders(), master);
        lost.elapsed() > Duration::from_secs(8)
    });
    pair.servers = Pair::servers(&pair.site.backends, pair.family);
    eventually("both to have it again", || pair.logged("priority from 100 to 150") == [2, 2]);
    assert_eq!(
        (pair.crowd().count_broken(), pair.holders(), pair.logged("Entering")),
        (0, master, transitions)
    );
}

//! Balancers with flow sync, which share one config.

use std::fs;

use crate::{Addresses, Balancer, Family, Process, SMALL, Signal, Site, Status, binary, eventually, shell};
use lb_userspace::internal::api::PeerSyncStatus;

pub const KEY: [u8; 32] = [0x5a; 32];

pub struct Peers {
    pub daemons: Vec<Option<Process>>,
    pub nodes: Vec<Balancer>,
    pub site: Site,
    /// That of the addresses in `peers`.
    pub family: Family,
}

impl Peers {
    /// With no daemon yet.
    pub fn new(family: Family, nodes: usize, backends: usize) -> Self {
        let site = Site::new(nodes, backends).unwrap();
        let nodes: Vec<_> =
            site.balancers.iter().map(|host| Balancer::new(host, &binary()).unwrap()).collect();
        for node in &nodes {
            shell(
                &node.host,
                &format!("umask 077; echo {} > {}", "5a".repeat(32), node.file("sync.key").display()),
            );
        }
        Self { daemons: nodes.iter().map(|_| None).collect(), nodes, site, family }
    }

    /// `rest` has more top-level keys, and the services.
    pub fn configure(&self, node: usize, rest: &str) {
        let peers: Vec<_> =
            (0..self.nodes.len()).map(|it| Addresses::balancer(it).of(self.family).to_string()).collect();
        let config = format!("{SMALL}peers = {peers:?}\nsync_key_file = 'sync.key'\n{rest}");
        fs::write(self.nodes[node].file("lb.toml"), config).unwrap();
    }

    /// Returns once all are ready and in sync.
    #[track_caller]
    pub fn start_all(&mut self, rest: &str) {
        for node in 0..self.nodes.len() {
            self.configure(node, rest);
            self.launch(node);
        }
        for (node, daemon) in self.nodes.iter().zip(&mut self.daemons) {
            node.await_ready(daemon.as_mut().unwrap()).unwrap();
        }
        self.await_sync();
    }

    pub fn launch(&mut self, node: usize) {
        let mut command = self.nodes[node].command("run --config lb.toml --metrics 127.0.0.1:9464");
        self.daemons[node] = Some(self.nodes[node].launch(&mut command).unwrap());
    }

    #[track_caller]
    pub fn start(&mut self, node: usize) {
        self.launch(node);
        self.nodes[node].await_ready(self.daemons[node].as_mut().unwrap()).unwrap();
    }

    #[track_caller]
    pub fn await_sync(&self) {
        self.nodes.iter().for_each(|node| node.await_sync().unwrap());
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&node| self.daemons[node].is_some()).collect()
    }

    /// It says nothing to anyone, and loses its maps.
    pub fn cut_power(&mut self, node: usize) {
        self.site.router.set_up(&format!("balancer{node}"), false).unwrap();
        self.daemons[node].take().unwrap().stop(Signal::SIGKILL).unwrap();
        self.lb(node, "detach");
    }

    #[track_caller]
    pub fn boot(&mut self, node: usize) {
        self.site.router.set_up(&format!("balancer{node}"), true).unwrap();
        self.site.client.wait_for_path(Addresses::balancer(node)).unwrap();
        self.start(node);
    }

    /// Cuts a node off from its peers' flow sync, and from nothing else. Returns once it knows.
    #[track_caller]
    pub fn partition(&self, node: usize) {
        let rules = "table inet cut { chain in { type filter hook input priority 0; tcp dport 6081 drop; tcp sport 6081 drop; }; }";
        shell(&self.nodes[node].host, &format!("nft '{rules}'"));
        eventually("the partition to show", || {
            self.status(node).peers.iter().flat_map(|it| &it.sync).all(|it| !it.connected)
        });
    }

    #[track_caller]
    pub fn heal(&self, node: usize) {
        shell(&self.nodes[node].host, "nft delete table inet cut");
        self.await_sync();
    }

    #[track_caller]
    pub fn lb(&self, node: usize, arguments: &str) -> String {
        self.nodes[node].lb(arguments).unwrap()
    }

    #[track_caller]
    pub fn on_each(&self, arguments: &str) {
        self.running().into_iter().for_each(|node| _ = self.lb(node, arguments));
    }

    #[track_caller]
    pub fn status(&self, node: usize) -> Status {
        self.nodes[node].status().unwrap()
    }

    /// What a node says of its first peer.
    #[track_caller]
    pub fn peer_of(&self, node: usize) -> PeerSyncStatus {
        self.status(node).peers.remove(0).sync.unwrap()
    }

    pub fn log(&self, node: usize) -> String {
        fs::read_to_string(self.nodes[node].file("log")).unwrap_or_default()
    }
}

impl Drop for Peers {
    fn drop(&mut self) {
        for node in (0..self.nodes.len()).filter(|_| std::thread::panicking()) {
            let (log, status) = (self.log(node), self.nodes[node].lb("status").unwrap_or_default());
            let lines: Vec<_> = log.lines().collect();
            let outline: Vec<_> = status
                .lines()
                .filter(|it| ["peer", "drops", "flow"].iter().any(|s| it.starts_with(s)))
                .collect();
            eprintln!(
                "--- node {node}\n{}\n{}",
                lines[lines.len().saturating_sub(6)..].join("\n"),
                outline.join("\n")
            );
        }
    }
}

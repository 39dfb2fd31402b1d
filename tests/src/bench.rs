//! A lab with one balancer and a server on each backend.

use std::net::IpAddr;

use crate::{
    Addresses, BackendStatus, Balancer, Crowd, Family, Process, Refusal, Server, Signal, Site, Status, VIP,
    binary, eventually,
};

/// Small maps, which are quick to make.
pub const SMALL: &str =
    "interfaces = ['eth0']\nmax_flows = 100_000\nmax_services = 16\nmax_nat_flows = 20_000\n";

/// The `backends` key for some of the lab's backends.
pub fn pool(family: Family, backends: impl IntoIterator<Item = usize>) -> String {
    format!(
        "backends = {:?}\n",
        backends.into_iter().map(|it| Addresses::backend(it).of(family).to_string()).collect::<Vec<_>>()
    )
}

pub struct Bench {
    pub daemon: Option<Process>,
    pub balancer: Balancer,
    pub servers: Vec<Option<Server>>,
    pub site: Site,
    pub family: Family,
}

impl Bench {
    /// With no daemon yet.
    pub fn new(family: Family, backends: usize) -> Self {
        let site = Site::new(1, backends).unwrap();
        let balancer = Balancer::new(&site.balancers[0], &binary()).unwrap();
        let mut bench =
            Self { daemon: None, balancer, servers: (0..backends).map(|_| None).collect(), site, family };
        (0..backends).for_each(|backend| bench.start_server(backend));
        bench
    }

    /// Serving TCP and UDP on the VIP's port 80 as `web`, from the first `active` backends.
    pub fn serving(family: Family, backends: usize, active: usize, keys: &str) -> Self {
        let mut bench = Self::new(family, backends);
        bench.configure(&(pool(family, 0..active) + keys));
        bench.start();
        bench
    }

    pub fn start_server(&mut self, backend: usize) {
        let addresses =
            Family::BOTH.map(|family| [VIP, Addresses::backend(backend)].map(|host| host.at(family, 80)));
        self.servers[backend] = Some(
            Server::start(&self.site.backends[backend], backend as u8, addresses.as_flattened()).unwrap(),
        );
    }

    pub fn web(&self, keys: &str) -> String {
        let vip = VIP.at(self.family, 80);
        format!("[[service]]\nname = 'web'\nvip = ['{vip}', '{vip}/udp']\n{keys}\n")
    }

    pub fn configure(&self, keys: &str) {
        self.write_config(&format!("{SMALL}{}", self.web(keys)));
    }

    pub fn write_config(&self, text: &str) {
        std::fs::write(self.balancer.file("lb.toml"), text).unwrap();
    }

    #[track_caller]
    pub fn start(&mut self) {
        self.daemon = Some(self.balancer.run("--config lb.toml").unwrap());
    }

    #[track_caller]
    pub fn stop(&mut self, signal: Signal) {
        let status = self.daemon.take().unwrap().stop(signal).unwrap();
        assert!(status.success() || signal == Signal::SIGKILL, "{status}: {}", self.log());
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.balancer.file("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn lb(&self, arguments: &str) -> String {
        self.balancer.lb(arguments).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&self.lb(&format!("{arguments} --json"))).unwrap()
    }

    #[track_caller]
    pub fn refusal(&self, arguments: &str) -> Refusal {
        Refusal::of(&mut self.balancer.command(arguments))
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        self.balancer.status().unwrap()
    }

    pub fn address(&self, backend: usize) -> IpAddr {
        Addresses::backend(backend).of(self.family)
    }

    /// Of the first service.
    #[track_caller]
    pub fn backend(&self, backend: usize) -> BackendStatus {
        self.status()
            .services
            .remove(0)
            .backends
            .into_iter()
            .find(|it| it.address == self.address(backend))
            .unwrap()
    }

    #[track_caller]
    pub fn await_backend(&self, backend: usize, holds: impl Fn(&BackendStatus) -> bool) {
        eventually("a backend to change", || holds(&self.backend(backend)));
    }

    #[track_caller]
    pub fn crowd(&self, connections: usize) -> Crowd {
        Crowd::open(&self.site.client, VIP.at(self.family, 80), connections).unwrap()
    }

    /// Which backends get some of 200 new connections.
    #[track_caller]
    pub fn takers(&self) -> Vec<usize> {
        let spread = self.crowd(200).spread(self.servers.len());
        (0..spread.len()).filter(|&backend| spread[backend] > 0).collect()
    }

    /// What lb has left on the host: a program, pins, or the VIP.
    pub fn traces(&self) -> [bool; 3] {
        let host = &self.balancer.host;
        let holds_vip = host.addresses().unwrap().contains(&VIP.of(self.family));
        [host.link("eth0").unwrap().xdp.is_some(), self.balancer.pin_dir().exists(), holds_vip]
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- the end of the daemon's log\n{}",
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
            eprintln!(
                "--- lb status\n{}",
                self.balancer.lb("status").unwrap_or_default().chars().take(1200).collect::<String>()
            );
        }
    }
}

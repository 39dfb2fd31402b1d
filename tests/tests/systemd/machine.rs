//! The VM as a balancer. Its first NIC is its own, and the second is a port of the lab's router.

use std::fs;
use std::process::Command;

use lb_tests::{Addresses, Crowd, Family, SMALL, Server, Site, Status, VIP, eventually, pool, shell};

pub const BACKENDS: usize = 3;
const NAT_PORT: u16 = 81;

/// Runs a command line on the VM itself. Returns whether it succeeded, and all that it printed.
pub fn attempt(line: &str) -> (bool, String) {
    let output = Command::new("sh").args(["-ec", &format!("exec 2>&1; {line}")]).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&output.stdout).trim_end().to_owned())
}

#[track_caller]
pub fn run(line: &str) -> String {
    let (has_succeeded, printed) = attempt(line);
    assert!(has_succeeded, "`{line}` failed: {printed}");
    printed
}

#[track_caller]
pub fn status() -> Status {
    serde_json::from_str(&run("lb status --json")).unwrap()
}

#[track_caller]
pub fn property(unit: &str, name: &str) -> String {
    run(&format!("systemctl show {unit} --value --property {name}"))
}

/// Mode l2 in each IP family, and NAT.
pub fn configure(backends: usize) {
    let service = |name: &str, family, port, mode: &str| {
        let vip = VIP.at(family, port);
        let check = "check = { kind = 'tcp', timeout = '5s', interval = '5s' }";
        format!(
            "[[service]]\nname = '{name}'\nvip = '{vip}'\nmode = '{mode}'\n{check}\n{}",
            pool(family, 0..backends)
        )
    };
    let services = [
        service("web", Family::V4, 80, "l2"),
        service("web6", Family::V6, 80, "l2"),
        service("nat", Family::V4, NAT_PORT, "fullnat"),
    ];
    fs::write("/etc/lb/lb.toml", SMALL.to_owned() + &services.concat()).unwrap();
}

pub struct Lab {
    _servers: Vec<Server>,
    pub site: Site,
}

impl Lab {
    pub fn new() -> Self {
        // These tests install packages and attach to eth0, which they may do on no real machine.
        assert!(
            fs::exists("/etc/systemd/system/job.service").unwrap(),
            "run this with `cargo xtask systemd`"
        );
        let site = Site::new(0, BACKENDS).unwrap();
        run(&format!("ip link set eth1 netns {}", site.router.path().display()));
        shell(&site.router, "ip link set eth1 master lan up");
        site.client.wait_for_path(Addresses::balancer(0)).unwrap();
        let start = |backend: usize| {
            let own = Addresses::backend(backend);
            let direct = Family::BOTH.map(|family| [VIP.at(family, 80), own.at(family, 80)]);
            let addresses = [direct.as_flattened(), &[own.at(Family::V4, NAT_PORT)]].concat();
            Server::start(&site.backends[backend], backend as u8, &addresses).unwrap()
        };
        Self { _servers: (0..BACKENDS).map(start).collect(), site }
    }

    /// Connections to each service, once that many of its backends take flows.
    #[track_caller]
    pub fn crowd(&self, takers: usize) -> Crowd {
        eventually("the backends", || {
            status().services.iter().all(|it| it.backends.iter().filter(|it| it.slots > 0).count() == takers)
        });
        let vips = [VIP.at(Family::V4, 80), VIP.at(Family::V6, 80), VIP.at(Family::V4, NAT_PORT)];
        Crowd(vips.into_iter().flat_map(|vip| Crowd::open(&self.site.client, vip, 20).unwrap().0).collect())
    }
}

/// Keeps every connection busy while `work` runs, and for one round after it. None may break.
pub fn under_traffic(what: &str, crowd: &mut Crowd, work: impl FnOnce() + Send) {
    let (mut is_done, mut rounds) = (false, 0);
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !is_done {
            is_done = worker.is_finished();
            assert_eq!(crowd.count_broken(), 0, "{what}");
            rounds += 1;
            // An emulated CPU would have no time left for the daemon.
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
    });
    println!("{what}: {} connections kept through {rounds} rounds", crowd.0.len());
}

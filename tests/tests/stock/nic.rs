//! The VM's two NICs, which are wired to each other.

use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use lb_tests::{Addresses, Bench, Host, ROUTER, Signal, eventually, shell};

/// Held by a test that takes the NICs. They come back a while after its namespaces end.
pub static NICS: Mutex<()> = Mutex::new(());

/// As `cargo xtask test` has chosen it.
pub fn driver() -> String {
    std::env::var("LB_NIC").expect("run the tests with `cargo xtask test`, which names the VM's NICs")
}

pub fn take_nic(nic: &str, to: &Host) {
    eventually("the NIC", || {
        let moved = Command::new("ip").args(["link", "set", nic, "netns"]).arg(to.path()).output();
        moved.unwrap().status.success()
    });
}

/// The NICs, in place of the veth pair from a balancer to its router.
pub struct Cable {
    _nics: MutexGuard<'static, ()>,
}

impl Cable {
    pub fn lay(bench: &Bench) -> Self {
        let nics = NICS.lock().unwrap_or_else(PoisonError::into_inner);
        let (host, router) = (&bench.balancer.host, &bench.site.router);
        shell(host, "ip link delete eth0");
        take_nic("eth0", host);
        take_nic("eth1", router);
        assert!(shell(host, "ethtool -i eth0").contains(&format!("driver: {}", driver())));
        shell(router, "ip link set eth1 master lan up; ip neighbour flush all");
        host.set_up("eth0", true).unwrap();
        host.settle(Addresses::balancer(0), 16, ROUTER).unwrap();
        Self { _nics: nics }
    }

    /// For a test that runs over veth in the usual VM.
    pub fn lay_if_chosen(bench: &Bench) -> Option<Self> {
        (driver() != "virtio_net").then(|| Self::lay(bench))
    }

    /// Stops the daemon, which must have run natively, and gives the NICs back.
    #[expect(clippy::unused_self, reason = "it ends the lock")]
    pub fn remove(self, bench: &mut Bench) {
        assert!(bench.balancer.host.link("eth0").unwrap().xdp.unwrap().is_native);
        bench.stop(Signal::SIGTERM);
        shell(&bench.balancer.host, "ip link set eth0 netns 1");
        shell(&bench.site.router, "ip link set eth1 netns 1");
    }
}

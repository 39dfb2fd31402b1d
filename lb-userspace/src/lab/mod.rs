//! A network of private namespaces, for `lb demo` and the tests. Nothing in it has a name on the machine, so it all
//! goes when the process does.

mod balancer;
mod bpffs;
mod crowd;
mod host;
mod interrupt;
mod server;
mod site;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub use balancer::{Balancer, Process};
pub use bpffs::Bpffs;
pub use crowd::{Connection, Crowd};
pub use host::Host;
pub use interrupt::Interrupt;
pub use server::Server;
pub use site::{Addresses, CLIENT, Family, ROUTER, Site, VIP};
use tokio::runtime::Runtime;

pub use lb_host::net::ethtool::Offload;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .expect("threads can be started")
});

/// Asks until there is an answer.
pub fn wait_for<T>(what: &str, limit: Duration, mut ask: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    loop {
        if let Some(answer) = ask()? {
            return Ok(answer);
        }
        ensure!(started.elapsed() < limit, "gave up waiting for {what}");
        std::thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(100)),
        );
    }
}

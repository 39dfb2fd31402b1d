//! What the test suites share. They need root, and `cargo xtask test` gives it to them.

mod agent;
mod bench;
mod browser;
mod cluster;
mod datagrams;
mod dns;
mod etcd;
mod fleet;
mod nginx;
mod peers;
mod refusal;
mod steps;
mod traffic;
mod transfer;

use std::path::PathBuf;
use std::time::Duration;

pub use agent::Agent;
pub use bench::{Bench, SMALL, pool};
pub use browser::Browser;
pub use cluster::{Cluster, Pod};
pub use datagrams::{Datagrams, Stream};
pub use dns::{DnsServer, Mood};
pub use etcd::Etcd;
pub use fleet::{Fleet, start_birds, start_router_bird};
pub use lb_userspace::internal::api::{BackendState, BackendStatus, Health, Status};
pub use lb_userspace::internal::lab::*;
pub use nginx::{Nginx, assert_no_errors};
pub use nix::sys::signal::Signal;
pub use peers::{KEY, Peers};
pub use refusal::Refusal;
pub use steps::{Step, kill_start_after, kill_start_before};
pub use traffic::Traffic;
pub use transfer::Transfers;

pub fn binary() -> PathBuf {
    std::env::var_os("LB_BINARY")
        .expect("run the tests with `cargo xtask test`, which builds lb for them")
        .into()
}

/// `short` in the ordinary run, and `long` under `cargo xtask soak`.
pub fn rounds(short: usize, long: usize) -> usize {
    if std::env::var_os("LB_SOAK").is_some() { long } else { short }
}

/// How much of `count` a test does: all of it, or a tenth on an emulated CPU.
pub fn scaled(count: usize) -> usize {
    if std::env::var_os("LB_EMULATED").is_some() { count / 10 } else { count }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, Duration::from_secs(45), || Ok(holds().then_some(()))).unwrap();
}

/// Runs a command line, which must succeed, on a lab's host. Returns what it printed.
#[track_caller]
pub fn shell(host: &Host, line: &str) -> String {
    let output = host.command("sh").args(["-ec", line]).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "`{line}` failed: {printed}{}", String::from_utf8_lossy(&output.stderr));
    printed
}

/// A DNS server that knows `web.example` as 192.0.2.1, and nothing else.
#[track_caller]
pub fn dnsmasq(host: &Host, port: u16, log: &std::path::Path) -> Process {
    let options = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/example/ --host-record=web.example,192.0.2.1";
    let mut process =
        Process::start(host.command("dnsmasq").args(options.split(' ')).arg(format!("--port={port}")), log)
            .unwrap();
    process
        .wait_for("dnsmasq", || std::fs::read_to_string(log).ok().filter(|log| log.contains("started")))
        .unwrap();
    process
}

/// The status and the body of a page of `--metrics 127.0.0.1:9464`.
#[track_caller]
pub fn http(host: &Host, path: &str) -> (u16, String) {
    let mut body = shell(host, &format!("curl -s --noproxy '*' -w '%{{http_code}}' 127.0.0.1:9464/{path}"));
    (body.split_off(body.len() - 3).parse().unwrap(), body)
}

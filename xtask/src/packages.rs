//! Installs the programs that the tests run.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{Run, as_root, is_installed};

/// Each program, and the Debian package that has it without starting a service.
const PROGRAMS: &[(&str, &str)] = &[
    ("bird", "bird2"),
    ("bpftool", "bpftool"),
    ("busybox", "busybox-static"),
    ("curl", "curl"),
    ("depmod", "kmod"),
    ("dig", "bind9-dnsutils"),
    ("dnsmasq", "dnsmasq-base"),
    ("dpkg-deb", "dpkg"),
    ("etcd", "etcd-server"),
    ("etcdctl", "etcd-client"),
    ("ethtool", "ethtool"),
    ("gtlsclient", "ngtcp2-client"),
    ("gtlsserver", "ngtcp2-server"),
    ("ip", "iproute2"),
    ("ipvsadm", "ipvsadm"),
    ("keepalived", "keepalived"),
    ("man", "man-db"),
    ("nft", "nftables"),
    ("nginx", "nginx-light"),
    ("openssl", "openssl"),
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("promtool", "prometheus"),
    ("sysctl", "procps"),
    ("systemd-analyze", "systemd"),
    ("tmux", "tmux"),
    ("tshark", "tshark"),
    ("update-ca-certificates", "ca-certificates"),
    ("wrk", "wrk"),
];

fn apt_get() -> Command {
    // At run level 1 a package's scripts start no service.
    as_root("apt-get", &[("DEBIAN_FRONTEND", OsStr::new("noninteractive")), ("RUNLEVEL", OsStr::new("1"))])
}

pub fn update_lists() -> Result<()> {
    apt_get().args(["update", "-qq"]).run()
}

/// The VM's first process cannot load libraries.
fn is_usable(program: &str) -> bool {
    let is_dynamic =
        || Command::new("ldd").arg("/bin/busybox").output().is_ok_and(|ldd| ldd.status.success());
    is_installed(program) && !(program == "busybox" && is_dynamic())
}

pub fn install_missing() -> Result<()> {
    let missing: Vec<_> =
        PROGRAMS.iter().filter(|(program, _)| !is_usable(program)).map(|(_, package)| *package).collect();
    if missing.is_empty() {
        return Ok(());
    }
    ensure!(is_installed("apt-get"), "the tests need these packages; install them: {}", missing.join(" "));
    update_lists()?;
    println!("installing {}", missing.join(" "));
    apt_get().args(["install", "-qq", "--no-install-recommends"]).args(missing).read().map(drop)
}

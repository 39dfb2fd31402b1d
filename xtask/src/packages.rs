//! Installs the programs that the tests run.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{Run, as_root, conda_prefix, is_installed};

/// Each program, and the Debian package that has it without starting a service.
const PROGRAMS: &[(&str, &str)] = &[
    ("bird", "bird2"),
    ("bpftool", "bpftool"),
    ("busybox", "busybox-static"),
    ("chromedriver", "chromium-driver"),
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
    ("jq", "jq"),
    ("keepalived", "keepalived"),
    ("man", "man-db"),
    ("nft", "nftables"),
    ("nginx", "nginx-light"),
    ("openssl", "openssl"),
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("promtool", "prometheus"),
    ("runc", "runc"),
    ("sysctl", "procps"),
    ("systemd-analyze", "systemd"),
    ("tmux", "tmux"),
    ("tshark", "tshark"),
    ("umoci", "umoci"),
    ("update-ca-certificates", "ca-certificates"),
    ("wrk", "wrk"),
];

const KUBERNETES_PROGRAMS: [&str; 4] = ["kube-apiserver", "kube-controller-manager", "kube-proxy", "kubectl"];
const KUBERNETES_VERSION: &str = "1.34.3";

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
    install(PROGRAMS)?;
    install_kubernetes()
}

/// Debian has no API server, so it comes from conda-forge.
fn install_kubernetes() -> Result<()> {
    if KUBERNETES_PROGRAMS.iter().all(|program| is_installed(program)) {
        return Ok(());
    }
    ensure!(
        is_installed("micromamba"),
        "the tests need {}; put them on the PATH, or install micromamba, which fetches them",
        KUBERNETES_PROGRAMS.join(", ")
    );
    println!("installing Kubernetes {KUBERNETES_VERSION}");
    let packages = ["server", "client"].map(|part| format!("kubernetes-{part}={KUBERNETES_VERSION}"));
    let mut create = Command::new("micromamba");
    create.args([
        "create",
        "--yes",
        "--quiet",
        "--override-channels",
        "--channel",
        "conda-forge",
        "--prefix",
    ]);
    create.arg(conda_prefix()?).args(packages).read().map(drop)
}

/// Takes pairs of a program, or the full path of a file, and the Debian package that has it.
pub fn install(wanted: &[(&str, &str)]) -> Result<()> {
    let missing: Vec<_> =
        wanted.iter().filter(|(program, _)| !is_usable(program)).map(|(_, package)| *package).collect();
    if missing.is_empty() {
        return Ok(());
    }
    ensure!(is_installed("apt-get"), "these packages are needed; install them: {}", missing.join(" "));
    update_lists()?;
    println!("installing {}", missing.join(" "));
    apt_get().args(["install", "-qq", "--no-install-recommends"]).args(missing).read().map(drop)
}

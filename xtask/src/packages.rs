//! Installs the programs that the tests run.

use std::ffi::OsStr;

use anyhow::{Result, ensure};

use crate::shell::{Run, as_root, is_installed};

/// Each program, and the Debian package that has it without starting a service.
const PROGRAMS: &[(&str, &str)] =
    &[("dnsmasq", "dnsmasq-base"), ("ip", "iproute2"), ("nginx", "nginx-light"), ("wrk", "wrk")];

pub fn install_missing() -> Result<()> {
    let missing: Vec<_> =
        PROGRAMS.iter().filter(|(program, _)| !is_installed(program)).map(|(_, package)| *package).collect();
    if missing.is_empty() {
        return Ok(());
    }
    ensure!(is_installed("apt-get"), "the tests need these packages; install them: {}", missing.join(" "));
    // At run level 1 a package's scripts start no service.
    let variables = [("DEBIAN_FRONTEND", OsStr::new("noninteractive")), ("RUNLEVEL", OsStr::new("1"))];
    as_root("apt-get", &variables).args(["update", "-qq"]).run()?;
    as_root("apt-get", &variables).args(["install", "-qq", "--no-install-recommends"]).args(missing).run()
}

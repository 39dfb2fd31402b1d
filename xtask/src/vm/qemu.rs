//! Runs QEMU, and reads the verdict from its console.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::{Kernel, Nic};
use crate::arch::Arch;
use crate::shell::tool;

/// What the guest prints if its script has succeeded.
pub const SUCCESS: &str = "vm: all passed";

/// A machine whose two NICs are wired to each other alone. It ends when the guest powers off or reboots.
pub fn command(kernel: &Kernel, initramfs: &Path, nic: Nic) -> Command {
    let (machine, console, time_limit) = match kernel.arch {
        Arch::Amd64 => ("-cpu max", "ttyS0", "40m"),
        // `max` has pointer authentication, which is very slow to emulate.
        Arch::Arm64 => ("-machine virt -cpu neoverse-n1", "ttyAMA0", "3h"),
    };
    let mut qemu = tool("timeout");
    qemu.args(["--foreground", time_limit, &format!("qemu-system-{}", kernel.arch.machine())]);
    // With a thread for each CPU, QEMU before 8.1 can run stale code while the kernel patches itself.
    qemu.args(machine.split(' ')).args(["-accel", "tcg,thread=single", "-smp", "2", "-m", "2G"]);
    qemu.args(["-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"]);
    qemu.args(["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]);
    // On a busy machine the kernel's check of its timer fails, and it panics.
    let options = "loglevel=1 panic=-1 mitigations=off no_timer_check bonding.max_bonds=0 net.ifnames=0";
    qemu.args(["-append", &format!("console={console} {options}")]);
    qemu.arg("-kernel").arg(kernel.image()).arg("-initrd").arg(initramfs);
    for id in ["a", "b"] {
        qemu.args(["-netdev", &format!("hubport,id={id},hubid=0")]);
        qemu.args(["-device", &format!("{},netdev={id},romfile=", nic.device())]);
    }
    qemu
}

pub fn run(qemu: &mut Command) -> Result<()> {
    let mut qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
    let mut has_passed = false;
    for line in BufReader::new(qemu.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        has_passed |= line == SUCCESS;
        println!("{line}");
    }
    ensure!(qemu.wait()?.success() && has_passed, "the tests in the VM failed");
    Ok(())
}

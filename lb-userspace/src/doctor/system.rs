//! The kernel, this process's privileges, and the BPF filesystem.

use std::path::Path;

use lb_daemon::Capability;
use lb_dataplane::{Pins, sys};
use lb_host::nic::finding::{Finding, word};

const OLDEST_KERNEL: (u32, u32) = (6, 1);

pub fn release() -> String {
    nix::sys::utsname::uname().map(|it| it.release().to_string_lossy().into()).unwrap_or_default()
}

pub fn kernel(release: &str) -> Option<Finding> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    let (Some(Ok(major)), Some(Ok(minor))) = (numbers.next(), numbers.next()) else {
        return Some(Finding::unchecked("kernel", format!("the kernel's version, given as {release:?}")));
    };
    ((major, minor) < OLDEST_KERNEL).then(|| {
        Finding::fault("kernel", format!("Linux {release} is too old"))
            .because("lb needs 6.1 or later")
            .help("install a newer kernel and reboot; this command is for Debian 12 or later")
            .fix("apt-get install linux-image-amd64")
    })
}

/// The setting shows only in the first network namespace.
pub fn jit() -> Option<Finding> {
    let setting = std::fs::read_to_string("/proc/sys/net/core/bpf_jit_enable").ok()?;
    (setting.trim() == "0").then(|| {
        Finding::fault("kernel", "the BPF JIT is off")
            .because("lb needs it")
            .fix("sysctl -w net.core.bpf_jit_enable=1")
    })
}

/// Whether a daemon could start with this process's rights.
pub fn privileges() -> Option<Finding> {
    let missing = Capability::missing(Capability::FOR_XDP);
    if !missing.is_empty() {
        let finding = Finding::fault("privileges", "`lb run` could not start with these privileges")
            .because(format!("this process lacks {}", missing.join(", ")));
        return Some(finding.help("be root, or grant those capabilities").fix_with_sudo());
    }
    let error = sys::create_array("lb_doctor", 8, 1).err()?;
    Some(if error.raw_os_error() == Some(libc::ENOSYS) {
        Finding::fault("kernel", "the bpf system call is missing")
            .help("boot a kernel with CONFIG_BPF_SYSCALL, or allow the call in the seccomp profile")
    } else {
        Finding::fault("privileges", "the kernel refuses to make a BPF map")
            .because(format!(
                "{error}; capabilities in a user namespace do not count, and seccomp may forbid it"
            ))
            .help("run lb on the host, or in a container that the host's root starts with --privileged")
    })
}

/// With a daemon there is a mount, though perhaps not at this `--pin-dir`.
pub fn bpffs(pin_dir: &Path, has_daemon: bool) -> Option<Finding> {
    let folder = std::path::absolute(pin_dir).unwrap_or_else(|_| pin_dir.into());
    let shown = folder.display();
    if let Err(error) = folder.try_exists() {
        let finding = Finding::unchecked("bpffs", format!("whether {shown} is in a BPF filesystem"));
        let is_denied = error.kind() == std::io::ErrorKind::PermissionDenied;
        let finding = finding.because(error);
        return Some(if is_denied {
            finding.fix_with_sudo()
        } else {
            finding.help("give a folder as --pin-dir")
        });
    }
    let Some((target, has_files)) = Pins::missing_mount(&folder) else {
        return Pins::die_with_mount_namespace(&folder).then(|| {
            Finding::warning("bpffs", format!("the pins in {shown} die with this mount namespace"))
                .because("a restart or a crash would end all connections")
                .help("mount bpffs on the host and share it, and enter namespaces with `nsenter --net`")
        });
    };
    let what = format!("{shown} is not in a BPF filesystem");
    let mount = |target: &Path| format!("mount -t bpf -o mode=0700 bpf {}", word(target.display()));
    if has_daemon {
        return None;
    }
    if has_files {
        let inner = folder.join("pins");
        let finding = Finding::fault("bpffs", what).because("mounting one would hide the files there");
        return Some(
            finding.help(format!("give an empty folder, as in --pin-dir {}", word(inner.display()))),
        );
    }
    let why = "`lb run` mounts one itself, but only with CAP_SYS_ADMIN";
    let can_mount = Capability::missing(&[Capability::SYS_ADMIN]).is_empty();
    let finding = if can_mount { Finding::warning("bpffs", what) } else { Finding::fault("bpffs", what) };
    let make =
        if target.exists() { String::new() } else { format!("mkdir -p {} && ", word(target.display())) };
    Some(finding.because(why).fix(make + &mount(target)))
}

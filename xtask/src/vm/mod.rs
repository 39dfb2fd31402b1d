//! Boots a stock Debian kernel in QEMU, with this machine's files shared read-only and no network.

mod kernel;
pub mod qemu;

use std::fs;
use std::sync::Mutex;

use anyhow::{Context, Result};

pub use self::kernel::Kernel;
use crate::arch::Arch;
use crate::shell::search_path;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Series {
    #[value(name = "6.1")]
    Oldest,
    #[value(name = "6.12")]
    Newer,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Nic {
    #[value(name = "virtio_net")]
    Virtio,
    Vmxnet3,
}

impl Nic {
    pub fn driver(self) -> &'static str {
        match self {
            Self::Virtio => "virtio_net",
            Self::Vmxnet3 => "vmxnet3",
        }
    }

    /// QEMU's name for it.
    fn device(self) -> &'static str {
        match self {
            Self::Virtio => "virtio-net-pci",
            Self::Vmxnet3 => "vmxnet3",
        }
    }

    /// `wanted`, unless the driver has no native XDP there.
    pub fn kernel_for(self, wanted: Series) -> Series {
        if self == Self::Vmxnet3 { Series::Newer } else { wanted }
    }
}

/// A VM that runs a shell script as root. Its two NICs are wired to each other alone.
pub struct Machine {
    pub arch: Arch,
    /// On arm64 it is always 6.1.
    pub kernel: Series,
    pub nic: Nic,
    pub script: String,
}

const TEST_MODULES: &str = "veth bridge 8021q bonding vrf ipip sit ip6_tunnel fou fou6 pktgen ip_vs ip_vs_rr ip_vs_wrr ip_vs_wlc ip_vs_sh ip_vs_mh";

/// Boots them all at once. Each fetches its kernel first, if that is not in the cache.
pub fn run_all(machines: &[Machine]) -> Result<()> {
    // Two must not unpack one kernel, and apt has locks of its own.
    let fetching = Mutex::new(());
    let fetch = |machine: &Machine| {
        let _turn = fetching.lock();
        if machine.arch == Arch::Arm64 { Kernel::fetch_arm64() } else { Kernel::fetch(machine.kernel) }
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = machines.iter().map(|it| scope.spawn(|| boot(&fetch(it)?, it))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().ok().context("a VM's thread panicked")?)
    })
}

fn boot(kernel: &Kernel, machine: &Machine) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (root, path, job_file) = (kernel.root.display(), search_path(), folder.path().join("job"));
    let (driver, script) = (machine.nic.driver(), &machine.script);
    let job = format!(
        "export PATH='{}' TMPDIR=/run\nmodprobe -a -d '{root}' {TEST_MODULES} {driver}\necho \"vm: Linux $(uname -rm), {driver}\"\n\
         (set -e; {script})\n[ $? = 0 ] && echo '{}'\n/run/busybox poweroff -f\n",
        path.display(),
        qemu::SUCCESS
    );
    fs::write(&job_file, job)?;
    // Another architecture cannot run this machine's programs.
    let own_programs = if kernel.arch == Arch::HOST {
        String::new()
    } else {
        format!("/busybox mount -o bind '/host{root}/usr' /host/usr")
    };
    let init = format!(
        "/busybox cp '/host{}' /job
         for pair in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do /busybox mount -t ${{pair%:*}} none /host/${{pair#*:}}; done
         {own_programs}
         /busybox cp /busybox /job /host/run
         exec /busybox switch_root /host /bin/sh /run/job\n",
        job_file.display()
    );
    qemu::run(&mut qemu::command(kernel, &kernel.initramfs(folder.path(), &[], &init)?, machine.nic))
}

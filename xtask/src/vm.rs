//! Boots a stock Debian kernel in QEMU, with this machine's files shared read-only and no network.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, cache, search_path};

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
    pub kernel: Series,
    pub nic: Nic,
    pub script: String,
}

/// Large folders of modules that no test needs, and that `depmod` would spend most of its time on.
const UNUSED_MODULES: &str =
    "sound drivers/gpu drivers/iio drivers/infiniband drivers/media drivers/net/wireless drivers/scsi";
const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];
const TEST_MODULES: &str = "veth bridge 8021q bonding vrf ipip sit ip6_tunnel fou fou6 pktgen ip_vs ip_vs_rr ip_vs_wrr ip_vs_wlc ip_vs_sh ip_vs_mh";
const TIME_LIMIT: &str = "40m";
const SUCCESS: &str = "vm: all passed";

struct Kernel {
    root: PathBuf,
    release: String,
}

fn tool(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", search_path());
    command
}

impl Kernel {
    /// Unpacks it into the cache, and installs nothing.
    fn fetch(series: Series) -> Result<Self> {
        let (name, meta) = match series {
            Series::Oldest => ("6.1", "linux-image-amd64"),
            Series::Newer => ("6.12", "linux-image-6.12-amd64"),
        };
        let root = cache()?.join(format!("linux-{name}"));
        if !root.exists() {
            crate::packages::update_lists()?;
            let depends = tool("apt-cache").args(["depends", meta]).read().unwrap_or_default();
            let package =
                depends.split_whitespace().find(|word| word.starts_with(&format!("linux-image-{name}.")));
            let package = package.with_context(|| {
                format!("apt offers no Linux {name}; the VM tests need Debian 12's packages")
            })?;
            fs::create_dir_all(cache()?)?;
            let draft = tempfile::tempdir_in(cache()?)?;
            tool("apt-get")
                .current_dir(&draft)
                .args(["download", "-qq", "-oAPT::Sandbox::User=root", package])
                .run()?;
            tool("sh")
                .current_dir(&draft)
                .args(["-ec", "dpkg-deb -x *.deb root; [ -d root/lib ] || ln -s usr/lib root/lib"])
                .run()?;
            let modules = format!("root/lib/modules/{}/kernel", release_in(&draft.path().join("root"))?);
            tool("rm")
                .current_dir(draft.path().join(modules))
                .arg("-rf")
                .args(UNUSED_MODULES.split(' '))
                .run()?;
            tool("depmod")
                .arg("-b")
                .arg(draft.path().join("root"))
                .arg(release_in(&draft.path().join("root"))?)
                .run()?;
            fs::rename(draft.path().join("root"), &root)?;
        }
        Ok(Self { release: release_in(&root)?, root })
    }

    fn initramfs(&self, folder: &Path, machine: &Machine) -> Result<PathBuf> {
        let tree = folder.join("tree");
        fs::create_dir_all(tree.join("host"))?;
        fs::copy("/bin/busybox", tree.join("busybox"))?;
        let mut init = "#!/busybox sh\nset -e\n".to_owned();
        let needed = tool("modprobe")
            .args(["--show-depends", "-a", "-S", &self.release, "-d"])
            .arg(&self.root)
            .args(BOOT_MODULES)
            .read()?;
        for module in
            needed.lines().filter_map(|line| line.strip_prefix("insmod ")).map(|path| Path::new(path.trim()))
        {
            let name = module.file_name().context("a module has no name")?;
            if !tree.join(name).exists() {
                fs::copy(module, tree.join(name))?;
                init.extend(["/busybox insmod /", &name.to_string_lossy(), "\n"]);
            }
        }
        let (root, path) = (self.root.display(), search_path());
        let (driver, script) = (machine.nic.driver(), &machine.script);
        let job = format!(
            "export PATH='{}' TMPDIR=/run\nmodprobe -a -d '{root}' {TEST_MODULES} {driver}\necho \"vm: Linux $(uname -r), {driver}\"\n\
             (set -e; {script})\n[ $? = 0 ] && echo '{SUCCESS}'\n/run/busybox poweroff -f\n",
            path.display()
        );
        fs::write(tree.join("job"), job)?;
        init += "/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose host /host
                 for pair in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do /busybox mount -t ${pair%:*} none /host/${pair#*:}; done
                 /busybox cp /busybox /job /host/run
                 exec /busybox switch_root /host /bin/sh /run/job\n";
        fs::write(tree.join("init"), init)?;
        fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
        tool("sh")
            .current_dir(&tree)
            .args(["-ec", "find . | /bin/busybox cpio -o -H newc > ../initramfs"])
            .run()?;
        Ok(folder.join("initramfs"))
    }
}

fn release_in(root: &Path) -> Result<String> {
    let only = fs::read_dir(root.join("lib/modules"))?.next().context("the kernel has no modules")?;
    Ok(only?.file_name().to_string_lossy().into())
}

/// Boots them all at once. Each fetches its kernel first, if that is not in the cache.
pub fn run_all(machines: &[Machine]) -> Result<()> {
    // Two must not unpack one kernel, and apt has locks of its own.
    let fetching = Mutex::new(());
    let fetch = |series| {
        let _turn = fetching.lock();
        Kernel::fetch(series)
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            machines.iter().map(|it| scope.spawn(|| boot(&fetch(it.kernel)?, it))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().ok().context("a VM's thread panicked")?)
    })
}

fn boot(kernel: &Kernel, machine: &Machine) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut qemu = tool("timeout");
    qemu.args([
        "--foreground",
        TIME_LIMIT,
        "qemu-system-x86_64",
        "-accel",
        // With a thread for each CPU, QEMU before 8.1 can run stale code while the kernel patches itself.
        "tcg,thread=single",
        "-cpu",
        "max",
        "-smp",
        "2",
        "-m",
        "2G",
    ])
    .args(["-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"])
    .args(["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"])
    // On a busy machine the kernel's check of its timer fails, and it panics.
    .args([
        "-append",
        "console=ttyS0 loglevel=1 panic=-1 mitigations=off no_timer_check bonding.max_bonds=0",
        "-kernel",
    ])
    .arg(kernel.root.join(format!("boot/vmlinuz-{}", kernel.release)))
    .arg("-initrd")
    .arg(kernel.initramfs(folder.path(), machine)?);
    for nic in ["a", "b"] {
        qemu.args([
            "-netdev",
            &format!("hubport,id={nic},hubid=0"),
            "-device",
            &format!("{},netdev={nic},romfile=", machine.nic.device()),
        ]);
    }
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

//! Debian's kernels, unpacked into the cache, and the initramfs that starts one.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::Series;
use crate::arch::Arch;
use crate::debian;
use crate::shell::{Run, cache, tool};

/// Large folders of modules that no test needs, and that `depmod` would spend most of its time on.
const UNUSED_MODULES: &str =
    "sound drivers/gpu drivers/iio drivers/infiniband drivers/media drivers/net/wireless drivers/scsi";
const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];
const ARM64_PACKAGES: &str = "linux-image-arm64,busybox-static,coreutils,dash,iproute2,kmod,libgcc-s1,procps";

pub struct Kernel {
    pub arch: Arch,
    /// Has its `boot` and `lib/modules`. For arm64, its `usr` has the programs that the packet tests run.
    pub root: PathBuf,
    release: String,
}

impl Kernel {
    /// Unpacks it into the cache, and installs nothing.
    pub fn fetch(series: Series) -> Result<Self> {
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
        Ok(Self { arch: Arch::Amd64, release: release_in(&root)?, root })
    }

    pub fn fetch_arm64() -> Result<Self> {
        let finish = |root: &Path| {
            tool("sh").current_dir(root).args(["-ec", "cp -an bin sbin lib usr"]).run()?;
            tool("depmod").arg("-b").arg(root).arg(release_in(root)?).run()
        };
        let root = debian::unpacked(Arch::Arm64, ARM64_PACKAGES, finish)?;
        Ok(Self { arch: Arch::Arm64, release: release_in(&root)?, root })
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// Its first process loads `modules`, mounts this machine's files read-only at `/host`, and runs `script`.
    pub fn initramfs(&self, folder: &Path, modules: &[&str], script: &str) -> Result<PathBuf> {
        let tree = folder.join("tree");
        fs::create_dir_all(tree.join("host"))?;
        let programs = if self.arch == Arch::HOST { Path::new("/") } else { &self.root };
        fs::copy(programs.join("bin/busybox"), tree.join("busybox"))?;
        let mut init = "#!/busybox sh\nset -e\n".to_owned();
        let needed = tool("modprobe")
            .args(["--show-depends", "-a", "-S", &self.release, "-d"])
            .arg(&self.root)
            .args(BOOT_MODULES)
            .args(modules)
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

        init +=
            "/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose host /host\n";
        fs::write(tree.join("init"), init + script)?;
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

//! Boots Debian with systemd twice from one disk, and runs the tests of the package in it.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::arch::Arch;
use crate::shell::{Run, as_root, search_path};
use crate::vm::{Kernel, Nic, Series, qemu};
use crate::{debian, package, packages, test, upgrade};

pub const SUITE: &str = "systemd";
/// One test for each.
const BOOTS: [&str; 2] = ["first_boot", "second_boot"];
const PACKAGES: &str = "systemd-sysv,udev,ca-certificates,curl,iproute2";
const MODULES: [&str; 6] = ["virtio_blk", "crc32c_generic", "ext4", "virtio_net", "veth", "bridge"];

/// The lab's first balancer.
const NETWORK: &str = "[Match]
Name=eth0
[Network]
Address=10.0.0.1/16
Address=2001:db8:1::1/64
Gateway=10.0.0.254
Gateway=2001:db8:1::fe
";

const JOB_UNIT: &str = "[Unit]
Wants=network-online.target
After=network-online.target lb.service
SuccessAction=reboot
FailureAction=reboot
[Service]
ExecStart=/bin/sh /job
StandardOutput=tty
[Install]
WantedBy=multi-user.target
";

pub fn run() -> Result<()> {
    packages::install_missing()?;
    packages::install(&[("mkfs.ext4", "e2fsprogs")])?;
    let (old, (lb, suite)) = (upgrade::old_package()?, test::build_suite(Arch::HOST, SUITE)?);
    let folder = tempfile::tempdir()?;
    let new = package::build(&lb, Arch::HOST, &folder.path().join("package"))?.remove(0);
    let (kernel, disk) = (Kernel::fetch(Series::Oldest)?, folder.path().join("disk"));
    make_disk(folder.path(), &disk)?;
    for boot in BOOTS {
        let (old, new, program) = (old.display(), new.display(), suite.program.display());
        let job = format!(
            "LB_OLD_PACKAGE='/host{old}' LB_PACKAGE='/host{new}' '/host{program}' --color never --nocapture --exact {boot} \
             && echo '{}' || journalctl --no-pager --boot --lines 40 --unit 'lb*'\n",
            qemu::SUCCESS
        );
        let own = folder.path().join(boot);
        package::write(&own.join("job"), job)?;
        let init = format!(
            "/busybox mkdir -p /dev /disk; /busybox mount -t devtmpfs none /dev; /busybox mount -t ext4 /dev/vda /disk
             /busybox cp '/host{}/job' /disk; /busybox mount -o move /host /disk/host
             exec /busybox switch_root /disk /sbin/init\n",
            own.display()
        );
        let mut machine = qemu::command(&kernel, &kernel.initramfs(&own, &MODULES, &init)?, Nic::Virtio);
        qemu::run(
            machine.args(["-drive", &format!("file={},format=raw,if=virtio,cache=unsafe", disk.display())]),
        )?;
    }
    Ok(())
}

fn make_disk(folder: &Path, disk: &Path) -> Result<()> {
    fs::File::create(disk)?.set_len(2 << 30)?;
    fs::write(folder.join("eth0.network"), NETWORK)?;
    fs::write(folder.join("job.service"), JOB_UNIT)?;
    let script = r#"trap 'rm -rf root' EXIT
        mkdir -p root/host; tar -xf "$1" -C root
        cp eth0.network root/etc/systemd/network; cp job.service root/etc/systemd/system
        echo balancer > root/etc/hostname; : > root/etc/resolv.conf
        printf '[Manager]\nShowStatus=no\n' >> root/etc/systemd/system.conf
        systemctl --quiet --root root enable job systemd-networkd
        systemctl --quiet --root root mask getty.target
        mkfs.ext4 -q -d root "$2""#;
    let mut shell = as_root("sh", &[("PATH", &search_path())]);
    shell.current_dir(folder).args(["-ec", script, "sh"]).arg(debian::installed(PACKAGES)?).arg(disk).run()
}

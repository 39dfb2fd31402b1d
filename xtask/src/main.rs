//! The project's chores. Each installs what it lacks.

mod arch;
mod debian;
mod ebpf;
mod image;
mod licences;
mod line_info;
mod package;
mod packages;
mod shell;
#[path = "../../lb-userspace/bpf/sources.rs"]
mod sources;
mod systemd;
mod test;
mod toolchain;
mod upgrade;
mod vm;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::arch::Arch;
use crate::shell::{Run, as_root, cargo};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build and pack lb for arm64, and run the packet tests against it in QEMU
    Arm64 {
        /// Run only the tests whose names contain one of these
        filters: Vec<String>,
    },
    /// Measure how long 1,000 Kubernetes Services take to be served, against the same config from a file
    BenchKubernetes {
        /// Measure this lb, and make no release build
        #[arg(long, value_name = "FILE")]
        binary: Option<PathBuf>,
    },
    /// Compile the XDP programs into the checked-in object
    BuildEbpf {
        /// Change nothing; fail unless the sources compile to the checked-in object
        #[arg(long)]
        check: bool,
    },
    /// Build lb and run `lb demo`
    Demo {
        /// Options for `lb demo`
        #[arg(allow_hyphen_values = true)]
        options: Vec<String>,
    },
    /// Run Clippy on all crates and tests, with warnings denied
    Lint,
    /// Build a .deb, a tarball and an OCI image
    Package {
        /// The machine that they are for [default: this one]
        #[arg(long)]
        arch: Option<Arch>,
        /// Pack this lb, such as target/debug/lb, and make no release build
        #[arg(long, value_name = "FILE")]
        binary: Option<PathBuf>,
        /// Where to put them [default: target/package]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Test the .deb under systemd in a VM: its units, a reboot, an upgrade and its removal
    Systemd,
    /// Run the tests
    Test {
        /// Run only the tests whose names contain one of these
        filters: Vec<String>,
        /// The Debian kernel that the VM boots
        #[arg(long, default_value = "6.1")]
        kernel: vm::Series,
        /// Run only the stock kernel's tests, with the balancer on this NIC wherever a test can; vmxnet3 takes Linux 6.12
        #[arg(long)]
        nic: Option<vm::Nic>,
    },
    /// Run a shell script in the VM
    Vm {
        script: String,
        /// The Debian kernel to boot
        #[arg(long, default_value = "6.1")]
        kernel: vm::Series,
        /// The kind of its two NICs
        #[arg(long, default_value = "virtio_net")]
        nic: vm::Nic,
    },
    /// Run the tests of crashes, reloads, short flows, NAT, long flow lists and the models at full length
    Soak,
    /// Test upgrades from the first pinned layout to the working tree, under traffic
    Upgrade {
        /// Run only the tests whose names contain one of these
        filters: Vec<String>,
        /// Upgrade from this lb, and build none from the history
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
    },
}

fn main() -> ExitCode {
    match perform(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn perform(task: Task) -> Result<()> {
    match task {
        Task::Arm64 { filters } => test::run_on_arm64(&filters),
        Task::BenchKubernetes { binary } => {
            test::bench_kubernetes(&binary.map_or_else(|| Arch::HOST.build_lb("release"), Ok)?)
        }
        Task::BuildEbpf { check: false } => ebpf::build(),
        Task::BuildEbpf { check: true } => ebpf::check(),
        Task::Demo { options } => {
            let lb = Arch::HOST.build_lb("release")?;
            as_root(lb, &[]).arg("demo").args(options).run()
        }
        Task::Lint => {
            cargo()
                .args(["clippy", "--locked", "--workspace", "--all-targets", "--", "-D", "warnings"])
                .run()?;
            ebpf::lint()
        }
        Task::Package { arch, binary, out } => {
            let arch = arch.unwrap_or(Arch::HOST);
            let lb = binary.map_or_else(|| arch.build_lb("release"), Ok)?;
            let out = out.unwrap_or_else(|| shell::workspace().join("target/package"));
            package::build(&lb, arch, &out)?.iter().for_each(|file| println!("{}", file.display()));
            Ok(())
        }
        Task::Test { filters, kernel, nic: None } => test::run(&filters, kernel),
        Task::Test { filters, kernel, nic: Some(nic) } => test::run_on_nic(&filters, kernel, nic),
        Task::Vm { script, kernel, nic } => packages::install_missing()
            .and_then(|()| vm::run_all(&[vm::Machine { arch: Arch::HOST, kernel, nic, script }])),
        Task::Systemd => systemd::run(),
        Task::Soak => test::soak(),
        Task::Upgrade { filters, from } => upgrade::run(from.as_deref(), &filters),
    }
}

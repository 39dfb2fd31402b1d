//! Builds the tests as the user, and runs as root those that need the kernel.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::shell::{Run, artifacts, as_root, cargo, search_path};
use crate::vm::{self, Machine, Nic, Series};
use crate::{ebpf, package, packages, systemd};

/// The suite that needs what only a stock kernel has.
const VM_SUITE: &str = "stock";
/// The test in it that also runs on a second driver. `--nic` runs the others there too.
const DRIVER_TEST: &str = "links::a_real_driver";
/// The suite that runs both here and in the VM, since each kernel has a verifier and a JIT of its own.
const PACKET_SUITE: &str = "packets";
/// The packet tests that run in the VM too. The last puts every stage through its verifier. Each takes about 30 s under
/// emulation, so the others run there only when a filter picks them.
const ALSO_IN_VM: [&str; 6] = [
    "buffers::",
    "guard::each_list",
    "nat::random_packets",
    "properties::the_program_agrees",
    "quic::a_learned_id",
    "stages::features",
];
/// The suite whose tests mostly wait for timers and peers, so two of them share each core.
const SYSTEM_SUITE: &str = "system";
/// The suite that needs an old build, and that only `cargo xtask upgrade` runs.
const UPGRADE_SUITE: &str = "upgrade";
/// The tests that look at packages of the binary under test. They find them in a folder beside it.
const PACKAGE_TESTS: &str = "packaging::";
/// Each takes 2 GiB of memory.
const MAX_VMS: usize = 4;

pub struct Suite {
    name: String,
    pub program: PathBuf,
    package: PathBuf,
}

impl Suite {
    fn command(&self, lb: &Path, soak: bool) -> Command {
        let path = search_path();
        let mut variables = vec![("LB_BINARY", lb.as_os_str()), ("PATH", &path)];
        if soak {
            variables.push(("LB_SOAK", OsStr::new("1")));
        }
        let threads = (2 * cores()).to_string();
        if self.name == SYSTEM_SUITE {
            variables.push(("RUST_TEST_THREADS", OsStr::new(&threads)));
        }
        let needs_root = self.package.ends_with("tests");
        let mut command =
            if needs_root { as_root(&self.program, &variables) } else { Command::new(&self.program) };
        command.current_dir(&self.package);
        command
    }

    /// The tests that these filters pick, one a line.
    fn list(&self, filters: &[String]) -> Result<String> {
        Command::new(&self.program).arg("--list").args(filters).read()
    }

    fn tests(&self, filters: &[String]) -> Result<Vec<String>> {
        Ok(self
            .list(filters)?
            .lines()
            .filter_map(|line| line.strip_suffix(": test"))
            .map(String::from)
            .collect())
    }
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The `lb` binary and the test programs, from one build.
fn build() -> Result<(PathBuf, Vec<Suite>)> {
    build_with(Arch::HOST.cargo_build()?.args(["--workspace", "--bins", "--tests"]))
}

/// The `lb` binary and one test program.
pub fn build_suite(arch: Arch, name: &str) -> Result<(PathBuf, Suite)> {
    let only = ["--package=lb-userspace", "--package=lb-tests", "--bin=lb", "--test", name];
    // Here, the usual build is likely to be there already.
    let (lb, suites) = if arch == Arch::HOST { build() } else { build_with(arch.cargo_build()?.args(only)) }?;
    Ok((
        lb,
        suites
            .into_iter()
            .find(|it| it.name == name)
            .with_context(|| format!("cargo built no {name} tests"))?,
    ))
}

fn build_with(cargo: &mut Command) -> Result<(PathBuf, Vec<Suite>)> {
    let built = artifacts(cargo)?;
    let (mut lb, mut suites) = (PathBuf::new(), Vec::new());
    for artifact in built {
        let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned();
        let (name, program) =
            (text(&artifact["target"]["name"]), PathBuf::from(text(&artifact["executable"])));
        if artifact["profile"]["test"] == true {
            let mut package = PathBuf::from(text(&artifact["manifest_path"]));
            package.pop();
            suites.push(Suite { name, program, package });
        } else if name == "lb" {
            lb = program;
        }
    }
    suites.sort_by(|a, b| (&a.package, &a.name).cmp(&(&b.package, &b.name)));
    Ok((lb, suites))
}

/// A VM emulates its CPUs on one thread, so the tests are shared out between as many VMs as there are cores.
fn machines(suite: &Suite, lb: &Path, tests: &[String], kernel: Series, nic: Nic) -> Vec<Machine> {
    let count = cores().min(MAX_VMS).min(tests.len());
    let machine = |index: usize| {
        let share: Vec<_> = tests.iter().map(String::as_str).skip(index).step_by(count).collect();
        let (folder, lb, program) = (suite.package.display(), lb.display(), suite.program.display());
        // Tests that ran side by side would only slow each other, and some must keep up with the flow table's clock.
        let options = "--color never --test-threads 1 --exact";
        let variables = format!("LB_EMULATED=1 LB_NIC={} LB_BINARY='{lb}'", nic.driver());
        let script = format!("cd '{folder}'; {variables} '{program}' {options} {}", share.join(" "));
        Machine { arch: Arch::HOST, kernel: nic.kernel_for(kernel), nic, script }
    };
    (0..count).map(machine).collect()
}

fn run_in_vm(suite: &Suite, lb: &Path, filters: &[String], kernel: Series) -> Result<()> {
    let mut tests = suite.tests(filters)?;
    if tests.is_empty() {
        println!("no test matches");
        return Ok(());
    }
    let mut all = machines(suite, lb, &tests, kernel, Nic::Virtio);
    tests.retain(|name| name.starts_with(DRIVER_TEST));
    all.extend(machines(suite, lb, &tests, kernel, Nic::Vmxnet3));
    vm::run_all(&all)
}

pub fn run_on_nic(filters: &[String], kernel: Series, nic: Nic) -> Result<()> {
    packages::install_missing()?;
    let (lb, suite) = build_suite(Arch::HOST, VM_SUITE)?;
    let mut tests = suite.tests(filters)?;
    tests.retain(|name| nic == Nic::Virtio || !name.contains("::virtio_"));
    ensure!(!tests.is_empty(), "no test of a stock kernel matches");
    vm::run_all(&machines(&suite, &lb, &tests, kernel, nic))
}

/// Runs the packet tests on arm64, against the lb in its .deb.
pub fn run_on_arm64(filters: &[String]) -> Result<()> {
    packages::install(&[
        ("qemu-system-aarch64", "qemu-system-arm"),
        ("depmod", "kmod"),
        ("busybox", "busybox-static"),
    ])?;
    // Only a program for this machine can list them.
    let tests = build_suite(Arch::HOST, PACKET_SUITE)?.1.tests(filters)?;
    ensure!(!tests.is_empty(), "no packet test matches");
    let (lb, suite) = build_suite(Arch::Arm64, PACKET_SUITE)?;
    let folder = tempfile::tempdir()?;
    let deb = package::build(&lb, Arch::Arm64, folder.path())?.remove(0);
    Command::new("dpkg-deb").arg("--extract").arg(deb).arg(folder.path().join("root")).run()?;
    let all = machines(&suite, &folder.path().join("root/usr/bin/lb"), &tests, Series::Oldest, Nic::Virtio);
    vm::run_all(&all.into_iter().map(|it| Machine { arch: Arch::Arm64, ..it }).collect::<Vec<_>>())
}

fn run_packet_suite_in_vm(suite: &Suite, lb: &Path, filters: &[String], kernel: Series) -> Result<()> {
    println!("== {} in the VM", suite.name);
    let chosen = ALSO_IN_VM.map(String::from);
    for filter in &chosen {
        ensure!(!suite.tests(std::slice::from_ref(filter))?.is_empty(), "no packet test matches {filter}");
    }
    run_in_vm(suite, lb, if filters.is_empty() { &chosen } else { filters }, kernel)
}

fn run_suites(filters: &[String], soak: bool, kernel: Series) -> Result<()> {
    // Installing mostly waits for the network and the disk.
    let installing = std::thread::spawn(packages::install_missing);
    let built = build();
    installing.join().ok().context("the installing thread panicked")??;
    let (lb, suites) = built?;
    if suites.iter().any(|suite| suite.list(filters).is_ok_and(|tests| tests.contains(PACKAGE_TESTS))) {
        let folder = lb.with_file_name("package");
        // It may hold those of an earlier version.
        std::fs::remove_dir_all(&folder).ok();
        package::build(&lb, Arch::HOST, &folder)?;
    }
    let mut failed = Vec::new();
    for suite in suites.into_iter().filter(|suite| ![UPGRADE_SUITE, systemd::SUITE].contains(&&*suite.name)) {
        println!("== {}", suite.name);
        let outcome = if suite.name == VM_SUITE {
            run_in_vm(&suite, &lb, filters, kernel)
        } else {
            suite.command(&lb, soak).args(filters).run()
        };
        let outcome = if suite.name == PACKET_SUITE && !soak {
            outcome.and(run_packet_suite_in_vm(&suite, &lb, filters, kernel))
        } else {
            outcome
        };
        if let Err(error) = outcome {
            eprintln!("{error:#}");
            failed.push(suite.name);
        }
    }
    ensure!(failed.is_empty(), "tests failed in: {}", failed.join(", "));
    Ok(())
}

pub fn run(filters: &[String], kernel: Series) -> Result<()> {
    if !filters.is_empty() {
        return run_suites(filters, false, kernel);
    }
    ebpf::check()?;
    run_suites(&[], false, kernel)?;
    cargo().args(["test", "--locked", "--workspace", "--doc"]).run()
}

pub fn soak() -> Result<()> {
    run_suites(
        &[
            "soak::",
            "stickiness::",
            "properties::",
            "nat::short",
            "guard::a_flood",
            "watching::a_long",
            "wire::tests::damaged",
            "--nocapture",
        ]
        .map(String::from),
        true,
        Series::Oldest,
    )
}

pub fn upgrade(old: &Path, filters: &[String]) -> Result<()> {
    packages::install_missing()?;
    let (lb, suite) = build_suite(Arch::HOST, UPGRADE_SUITE)?;
    ensure!(suite.list(filters)?.contains(": test"), "no upgrade test matches");
    let path = search_path();
    let variables = [("LB_BINARY", lb.as_os_str()), ("LB_OLD_BINARY", old.as_os_str()), ("PATH", &path)];
    // The tests are long, so they print each step as they take it.
    let options = ["--nocapture", "--test-threads=1"];
    as_root(&suite.program, &variables).current_dir(&suite.package).args(options).args(filters).run()
}

pub fn bench_kubernetes(lb: &Path) -> Result<()> {
    packages::install_missing()?;
    let (_, suite) = build_suite(Arch::HOST, SYSTEM_SUITE)?;
    suite
        .command(&std::path::absolute(lb)?, false)
        .args(["--ignored", "--nocapture", "kubernetes::bench::"])
        .run()
}

//! Builds the eBPF object.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, artifacts, cargo, workspace};
use crate::sources::{OBJECT, STAMP, fingerprint};
use crate::{line_info, toolchain};

/// Every path is made relative, so the object is the same wherever it is built. The programs read no registers, so one
/// object serves every little-endian machine.
fn cargo_for_ebpf(subcommand: &str) -> Result<Command> {
    let (core, registry) = (toolchain::rust_source()?, toolchain::cargo_home()?.join("registry/src"));
    let mut flags: Vec<String> = [
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Ctarget-cpu=v3",
        // Else every header field is read byte by byte.
        "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
        // Else the end of a loop may fall through into its start, which Linux 6.1 refuses as a back-edge.
        "-Clink-arg=--llvm-args=--disable-block-placement",
        "-Cdebuginfo=2",
        "-Clink-arg=--btf",
        // BTF has no local variables, and describing them would change the instructions.
        "-Zmir-strip-debuginfo=all-locals",
        &format!("-Clinker={}", toolchain::bpf_linker()?.display()),
        // The linker finds the text of each line by this path, from the workspace.
        &format!("--remap-path-prefix={}=", workspace().display()),
        &format!("--remap-path-prefix={}=rust", core.display()),
    ]
    .map(String::from)
    .into();
    // The name of a registry's folder depends on the mirror.
    let mut registries = fs::read_dir(registry)?.map(|it| Ok(it?.path())).collect::<Result<Vec<_>>>()?;
    registries.sort();
    flags.extend(registries.iter().map(|it| format!("--remap-path-prefix={}=crates", it.display())));
    let mut command = cargo();
    command
        .args([subcommand, "--locked", "--package", "lb-ebpf", "--profile", "ebpf"])
        .args(["--target", "bpfel-unknown-none", "-Zbuild-std=core"])
        .env("RUSTC_BOOTSTRAP", "1")
        .env("__CARGO_TESTS_ONLY_SRC_ROOT", core)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(command)
}

fn compile() -> Result<Vec<u8>> {
    let built = artifacts(&mut cargo_for_ebpf("build")?)?;
    let object = built.iter().find(|artifact| artifact["target"]["name"] == "lb_ebpf");
    let object =
        object.and_then(|artifact| artifact["filenames"][0].as_str()).context("cargo built no object")?;
    let folder = tempfile::tempdir()?;
    let objcopy =
        |arguments: &[&str]| Command::new(toolchain::objcopy()?).current_dir(&folder).args(arguments).run();
    // The BTF is made from DWARF, which is ten times the size of the rest. The loader reads no relocations of BTF.
    objcopy(&[
        "--strip-debug",
        "--remove-section=.rel.BTF.ext",
        "--dump-section=.BTF.ext=lines",
        object,
        "lb.o",
    ])?;
    let lines = folder.path().join("lines");
    fs::write(&lines, line_info::deduplicate(&fs::read(&lines)?)?)?;
    objcopy(&["--update-section=.BTF.ext=lines", "lb.o"])?;
    Ok(fs::read(folder.path().join("lb.o"))?)
}

pub fn build() -> Result<()> {
    fs::write(workspace().join(OBJECT), compile()?)?;
    fs::write(workspace().join(STAMP), fingerprint(workspace())? + "\n")?;
    println!("wrote {OBJECT}");
    Ok(())
}

pub fn check() -> Result<()> {
    let is_same = compile()? == fs::read(workspace().join(OBJECT))?;
    ensure!(is_same, "{OBJECT} is not what its sources compile to; run `cargo xtask build-ebpf`");
    println!("{OBJECT} matches its sources");
    Ok(())
}

pub fn lint() -> Result<()> {
    cargo_for_ebpf("clippy")?.args(["--", "-D", "warnings"]).run()
}

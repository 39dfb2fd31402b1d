//! Builds the eBPF object.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, artifacts, cargo, workspace};
use crate::sources::{OBJECT, STAMP, fingerprint};
use crate::toolchain;

/// Without debug information the object holds no paths, so it is the same wherever it is built. The programs
/// read no registers, so one object serves every little-endian machine.
fn cargo_for_ebpf(subcommand: &str) -> Result<Command> {
    let flags = [
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Ctarget-cpu=v3",
        // Else every header field is read byte by byte.
        "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
        // Else the end of a loop may fall through into its start, which Linux 6.1 refuses as a back-edge.
        "-Clink-arg=--llvm-args=--disable-block-placement",
        &format!("-Clinker={}", toolchain::bpf_linker()?.display()),
    ];
    let mut command = cargo();
    command
        .args([subcommand, "--locked", "--package", "lb-ebpf", "--profile", "ebpf"])
        .args(["--target", "bpfel-unknown-none", "-Zbuild-std=core"])
        .env("RUSTC_BOOTSTRAP", "1")
        .env("__CARGO_TESTS_ONLY_SRC_ROOT", toolchain::rust_source()?)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(command)
}

fn compile() -> Result<Vec<u8>> {
    let built = artifacts(&mut cargo_for_ebpf("build")?)?;
    let object = built.iter().find(|artifact| artifact["target"]["name"] == "lb_ebpf");
    Ok(fs::read(
        object.and_then(|artifact| artifact["filenames"][0].as_str()).context("cargo built no object")?,
    )?)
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

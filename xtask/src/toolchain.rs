//! Installs what compiling Rust to eBPF needs.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, cache, cargo, is_installed, workspace};

const RUST: &str = "1.95.0";
/// The last version that links with rustc's own LLVM.
const BPF_LINKER: &str = "0.10.4";
const LIBRARY: &str = "lib/rustlib/src/rust/library";

fn rustc(arguments: &[&str]) -> Result<String> {
    Command::new("rustc").current_dir(workspace()).args(arguments).read()
}

pub fn cargo_home() -> Result<PathBuf> {
    let named = env::var_os("CARGO_HOME").map(PathBuf::from);
    named.or_else(|| Some(env::home_dir()?.join(".cargo"))).context("set CARGO_HOME or HOME")
}

/// LLVM's `objcopy`, which comes with rustc.
pub fn objcopy() -> Result<PathBuf> {
    Ok(Path::new(rustc(&["--print", "target-libdir"])?.trim()).with_file_name("bin/rust-objcopy"))
}

pub fn bpf_linker() -> Result<PathBuf> {
    let root = cache()?.join(format!("bpf-linker-{BPF_LINKER}"));
    let linker = root.join("bin/bpf-linker");
    if !linker.exists() {
        // LLVM does its work, so optimising it would only slow the install.
        cargo()
            .args(["install", "--debug", "--locked", &format!("bpf-linker@{BPF_LINKER}"), "--root"])
            .arg(root)
            .run()?;
    }
    Ok(linker)
}

/// The source of `core`, which has no prebuilt form for eBPF.
pub fn rust_source() -> Result<PathBuf> {
    let version = rustc(&["--version"])?;
    ensure!(
        version.contains(RUST),
        "the eBPF object is built with Rust {RUST}, not {}; run `rustup toolchain install {RUST}`",
        version.trim()
    );
    let in_sysroot = Path::new(rustc(&["--print", "sysroot"])?.trim()).join(LIBRARY);
    let prefix = cache()?.join(format!("rust-src-{RUST}"));
    let in_cache = prefix.join(LIBRARY);
    if let Some(found) = [&in_sysroot, &in_cache].into_iter().find(|library| library.exists()) {
        return Ok(found.clone());
    }
    let added =
        Command::new("rustup").current_dir(workspace()).args(["component", "add", "rust-src"]).output();
    if added.is_ok() && in_sysroot.exists() {
        return Ok(in_sysroot);
    }
    ensure!(
        is_installed("micromamba"),
        "`rustup component add rust-src` failed; make it work, or install micromamba to fetch the source with"
    );
    Command::new("micromamba")
        .args([
            "create",
            "--yes",
            "--quiet",
            "--channel",
            "conda-forge",
            &format!("rust-src={RUST}"),
            "--prefix",
        ])
        .arg(prefix)
        .run()?;
    Ok(in_cache)
}

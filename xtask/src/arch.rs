//! The machines that lb is built for.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{artifacts, cargo, workspace};
use crate::{packages, toolchain};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    Amd64,
    Arm64,
}

impl Arch {
    pub const HOST: Self = if cfg!(target_arch = "aarch64") { Self::Arm64 } else { Self::Amd64 };

    /// As Debian and OCI name it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// As `uname -m` does.
    pub fn machine(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    /// The name of a program such as `strip` that works on this machine's binaries.
    pub fn tool(self, name: &str) -> String {
        if self == Self::HOST { name.into() } else { format!("{}-linux-gnu-{name}", self.machine()) }
    }

    /// Where Debian's cross compiler has this machine's libraries.
    pub fn cross_libraries(self) -> PathBuf {
        format!("/usr/{}-linux-gnu/lib", self.machine()).into()
    }

    /// Nothing for the host's own.
    pub fn install_compiler(self) -> Result<()> {
        if self == Self::HOST {
            return Ok(());
        }
        let compiler = format!("gcc-{}-linux-gnu", self.machine().replace('_', "-"));
        let (libc, headers) =
            (self.cross_libraries().join("libc.so"), format!("libc6-dev-{}-cross", self.name()));
        packages::install(&[(&self.tool("gcc"), &compiler), (&libc.to_string_lossy(), &headers)])
    }

    /// `cargo build` for this machine. For another than the host's, it builds the standard library too, which needs no `rustup target`.
    pub fn cargo_build(self) -> Result<Command> {
        let mut command = cargo();
        command.args(["build", "--locked"]);
        if self == Self::HOST {
            return Ok(command);
        }
        self.install_compiler()?;
        let triple = format!("{}-unknown-linux-gnu", self.machine());
        command
            .args(["--target", &triple, "-Zbuild-std", "--target-dir"])
            .arg(workspace().join("target").join(self.name()))
            .env("RUSTC_BOOTSTRAP", "1")
            .env("__CARGO_TESTS_ONLY_SRC_ROOT", toolchain::rust_source()?)
            .env(
                format!("CARGO_TARGET_{}_LINKER", triple.to_uppercase().replace('-', "_")),
                self.tool("gcc"),
            );
        Ok(command)
    }

    pub fn build_lb(self, profile: &str) -> Result<PathBuf> {
        let built = artifacts(self.cargo_build()?.args(["--bin", "lb", "--profile", profile]))?;
        let lb = built.iter().find_map(|artifact| artifact["executable"].as_str());
        lb.map(PathBuf::from).context("cargo built no lb")
    }
}

//! Builds the tests as the user, and runs as root those that need the kernel.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{Run, artifacts, as_root, cargo, search_path};
use crate::{ebpf, packages};

struct Suite {
    name: String,
    program: PathBuf,
    package: PathBuf,
}

impl Suite {
    fn command(&self, lb: &Path, soak: bool) -> Command {
        let path = search_path();
        let mut variables = vec![("LB_BINARY", lb.as_os_str()), ("PATH", &path)];
        if soak {
            variables.push(("LB_SOAK", OsStr::new("1")));
        }
        let needs_root = self.package.ends_with("tests");
        let mut command =
            if needs_root { as_root(&self.program, &variables) } else { Command::new(&self.program) };
        command.current_dir(&self.package);
        command
    }
}

/// The `lb` binary and the test programs, from one build.
fn build() -> Result<(PathBuf, Vec<Suite>)> {
    let built = artifacts(cargo().args(["build", "--locked", "--workspace", "--bins", "--tests"]))?;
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

fn run_suites(filters: &[String], soak: bool) -> Result<()> {
    packages::install_missing()?;
    let (lb, suites) = build()?;
    let mut failed = Vec::new();
    for suite in suites {
        println!("== {}", suite.name);
        if suite.command(&lb, soak).args(filters).run().is_err() {
            failed.push(suite.name);
        }
    }
    ensure!(failed.is_empty(), "tests failed in: {}", failed.join(", "));
    Ok(())
}

pub fn run(filters: &[String]) -> Result<()> {
    if !filters.is_empty() {
        return run_suites(filters, false);
    }
    ebpf::check()?;
    run_suites(&[], false)?;
    cargo().args(["test", "--locked", "--workspace", "--doc"]).run()
}

pub fn soak() -> Result<()> {
    run_suites(&["soak::".into(), "--nocapture".into()], true)
}

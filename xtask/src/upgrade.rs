//! Builds an old lb from the history, and tests upgrades from it to the working tree.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, cache, cargo, workspace};
use crate::test;

/// The last commit with version 1 of the pinned layout.
const OLD_COMMIT: &str = "4d5af4f2e8c1259a1a50b45b662e9608eae6fa57";

pub fn run(from: Option<&Path>, filters: &[String]) -> Result<()> {
    let old = match from {
        // The tests run in other folders.
        Some(file) => fs::canonicalize(file)
            .with_context(|| format!("cannot find {}; give --from an lb binary", file.display()))?,
        None => old_binary()?,
    };
    test::upgrade(&old, filters)
}

fn git() -> Command {
    let mut command = Command::new("git");
    command.current_dir(workspace());
    command
}

/// A file in the cache. If it is missing, `make` gets the old commit's source, and says where it has made the file.
fn cached(name: &str, make: impl FnOnce(&Path) -> Result<PathBuf>) -> Result<PathBuf> {
    let short = &OLD_COMMIT[..7];
    let folder = cache()?.join(format!("lb-{short}"));
    let (file, source) = (folder.join(name), folder.join("source"));
    if file.exists() {
        return Ok(file);
    }
    let lookup = git().args(["cat-file", "-e", OLD_COMMIT]).output();
    ensure!(
        lookup.is_ok_and(|lookup| lookup.status.success()),
        "git cannot find commit {short} here; in a shallow clone run `git fetch --unshallow`, \
         or give a build of that commit with --from FILE"
    );
    println!("building {name} of commit {short} in {}", folder.display());
    fs::create_dir_all(&source).with_context(|| format!("cannot create {}", source.display()))?;
    let archive = source.join("source.tar");
    git().args(["archive", "--output"]).arg(&archive).arg(OLD_COMMIT).run()?;
    Command::new("tar").current_dir(&source).arg("-xf").arg(&archive).run()?;
    fs::rename(make(&source)?, &file).with_context(|| format!("the build made no {name}"))?;
    fs::remove_dir_all(&source).with_context(|| format!("cannot remove {}", source.display()))?;
    Ok(file)
}

fn old_cargo(source: &Path) -> Command {
    let mut command = cargo();
    // In a shared target folder, cargo would take the old crates for the working tree's.
    command.current_dir(source).env("CARGO_TARGET_DIR", source.join("target"));
    command
}

fn old_binary() -> Result<PathBuf> {
    cached("lb", |source| {
        old_cargo(source).args(["build", "--locked", "--bin", "lb"]).run()?;
        Ok(source.join("target/debug/lb"))
    })
}

/// The .deb, as that commit's own xtask packs it.
pub fn old_package() -> Result<PathBuf> {
    let lb = old_binary()?;
    cached("lb.deb", |source| {
        let made = old_cargo(source).args(["xtask", "package", "--binary"]).arg(lb).read()?;
        made.lines().find(|line| line.contains(".deb")).map(PathBuf::from).context("no .deb was made")
    })
}

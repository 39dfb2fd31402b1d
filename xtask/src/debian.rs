//! Small Debian 12 systems for the VMs. mmdebstrap makes each once, and the cache keeps it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::arch::Arch;
use crate::packages;
use crate::shell::{Run, as_root, cache, search_path, tool};

/// Makes a tarball, since only root could read a folder.
fn bootstrap(options: &[&str], packages: &str, tarball: &Path) -> Result<()> {
    packages::install(&[("mmdebstrap", "mmdebstrap")])?;
    println!("fetching Debian 12 with {packages}");
    let mut command = as_root("mmdebstrap", &[("PATH", &search_path())]);
    command.arg("--quiet").args(options).args(["--include", packages, "bookworm"]).arg(tarball).run()
}

/// Another list of packages gets another name.
fn place(kind: &str, packages: &str) -> Result<PathBuf> {
    fs::create_dir_all(cache()?)?;
    Ok(cache()?.join(format!("debian-{kind}-{:08x}", xxhash_rust::xxh3::xxh3_64(packages.as_bytes()) as u32)))
}

/// A folder with the files of these packages, on which `finish` has run. None of their scripts has.
pub fn unpacked(arch: Arch, packages: &str, finish: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let root = place(arch.name(), packages)?;
    if !root.exists() {
        let draft = tempfile::tempdir_in(cache()?)?;
        let options = ["--variant=extract", "--skip=check/qemu", "--architectures", arch.name()];
        bootstrap(&options, packages, &draft.path().join("root.tar"))?;
        let unpack = "mkdir root; tar -xf root.tar -C root --exclude ./dev";
        tool("sh").current_dir(&draft).args(["-ec", unpack]).run()?;
        finish(&draft.path().join("root"))?;
        fs::rename(draft.path().join("root"), &root)?;
    }
    Ok(root)
}

/// A tarball of an installed system.
pub fn installed(packages: &str) -> Result<PathBuf> {
    let tarball = place("installed", packages)?.with_extension("tar");
    if !tarball.exists() {
        let draft = tempfile::tempdir_in(cache()?)?;
        bootstrap(&["--variant=apt"], packages, &draft.path().join("root.tar"))?;
        fs::rename(draft.path().join("root.tar"), &tarball)?;
    }
    Ok(tarball)
}

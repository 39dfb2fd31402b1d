//! Builds the .deb, the tarball and the OCI image.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::shell::{Run, is_installed, workspace};
use crate::{image, licences};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "share/bash-completion/completions/lb"),
    ("fish", "share/fish/vendor_completions.d/lb.fish"),
    ("zsh", "share/zsh/site-functions/_lb"),
];

/// Packs `lb` into `out`. Returns the files that it made, the .deb first.
pub fn build(lb: &Path, arch: Arch, out: &Path) -> Result<Vec<PathBuf>> {
    fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    let (lb, out) = (std::path::absolute(lb)?, std::path::absolute(out)?);
    let draft = tempfile::tempdir_in(&out)?;
    let name = format!("lb-{VERSION}-linux-{}", arch.machine());
    let prefix = draft.path().join(&name);
    fill(&prefix, &lb, arch)?;
    let mut made = Vec::new();
    if is_installed("dpkg-deb") {
        made.push(deb(&prefix, arch, &draft.path().join("deb"), &out)?);
    } else {
        eprintln!("warning: dpkg-deb is not installed, so only the tarball is made");
    }
    made.push(image::build(
        &prefix,
        arch,
        &draft.path().join("image"),
        &out.join(format!("{name}.oci.tar")),
    )?);
    made.push(tarball(&prefix, &out.join(format!("{name}.tar.gz")))?);
    Ok(made)
}

pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

/// Copies files and folders into a folder. A relative path is in the checkout.
pub fn copy(sources: &[impl AsRef<Path>], folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    Command::new("cp").arg("-R").args(sources.iter().map(|it| workspace().join(it))).arg(folder).run()
}

/// What both packages have under their prefix.
fn fill(prefix: &Path, lb: &Path, arch: Arch) -> Result<()> {
    arch.install_compiler()?;
    fs::create_dir_all(prefix.join("bin"))?;
    // The symbols stay, for backtraces and profiles.
    Command::new(arch.tool("strip"))
        .args(["--strip-debug", "-o"])
        .arg(prefix.join("bin/lb"))
        .arg(lb)
        .run()?;
    copy(&["packaging/systemd/."], &prefix.join("lib/systemd/system"))?;
    let (manual, pages) = (prefix.join("share/doc/lb"), prefix.join("share/man/man8"));
    copy(&["README.md", "LICENSE-MIT", "LICENSE-APACHE", "docs", "packaging/examples"], &manual)?;
    copy(&["packaging/kubernetes"], &manual.join("examples"))?;
    write(&manual.join("copyright"), licences::copyright()?)?;
    // This machine cannot run another's binary.
    let lb = &if arch == Arch::HOST { lb.into() } else { Arch::HOST.build_lb("dev")? };
    Command::new(lb).args(["generate", "man"]).arg(&pages).run()?;
    Command::new("gzip").args(["-9", "--no-name", "--recursive"]).arg(&pages).run()?;
    COMPLETIONS.iter().try_for_each(|(shell, path)| {
        write(&prefix.join(path), Command::new(lb).args(["generate", "completions", shell]).read()?)
    })
}

/// Whatever the umask was.
pub fn set_modes(root: &Path) -> Result<()> {
    Command::new("chmod").args(["-R", "u=rwX,go=rX,a-s"]).arg(root).run()
}

/// The time that all files get, so that one commit gives the same packages.
fn timestamp() -> String {
    let commit = Command::new("git").current_dir(workspace()).args(["log", "-1", "--format=%ct"]).output();
    let commit =
        commit.ok().filter(|it| it.status.success()).and_then(|it| String::from_utf8(it.stdout).ok());
    std::env::var("SOURCE_DATE_EPOCH")
        .ok()
        .or(commit)
        .map_or_else(|| "1".to_owned(), |it| it.trim().to_owned())
}

/// The newest version of glibc that the program has a symbol of.
fn needed_libc(lb: &Path, arch: Arch) -> Result<String> {
    let headers = Command::new(arch.tool("objdump")).arg("-p").arg(lb).read()?;
    let minor = |word: &str| word.strip_prefix("GLIBC_2.")?.split('.').next()?.parse::<u32>().ok();
    Ok(format!("2.{}", headers.split_whitespace().filter_map(minor).max().context("lb does not use glibc")?))
}

fn deb(prefix: &Path, arch: Arch, root: &Path, out: &Path) -> Result<PathBuf> {
    copy(&[prefix.join(".")], &root.join("usr"))?;
    // Debian's zsh looks there, and elsewhere only under /usr/local.
    fs::rename(root.join("usr/share/zsh/site-functions"), root.join("usr/share/zsh/vendor-completions"))?;
    copy(&["packaging/default"], &root.join("etc"))?;
    fs::create_dir(root.join("etc/lb"))?;
    let size = Command::new("du").args(["-sk", "--apparent-size"]).arg(root).read()?;
    let architecture = arch.name();
    // In Debian's order, a tilde puts a pre-release before its release.
    let version = VERSION.replace('-', "~");
    copy(&["packaging/debian/."], &root.join("DEBIAN"))?;
    let control = fs::read_to_string(root.join("DEBIAN/control"))?
        .replace("@VERSION@", &version)
        .replace("@ARCHITECTURE@", architecture)
        .replace("@SIZE@", size.split_whitespace().next().unwrap_or_default())
        .replace("@LIBC@", &needed_libc(&prefix.join("bin/lb"), arch)?);
    write(&root.join("DEBIAN/control"), control)?;
    let sums = "find usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum > DEBIAN/md5sums";
    Command::new("sh").current_dir(root).args(["-ec", sums]).run()?;
    set_modes(root)?;
    let deb = out.join(format!("lb_{version}_{architecture}.deb"));
    Command::new("dpkg-deb")
        .env("SOURCE_DATE_EPOCH", timestamp())
        .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
        .args([root, &deb])
        .read()?;
    Ok(deb)
}

/// For /usr/local. It has nothing under /etc, so that unpacking a newer one overwrites no setting.
fn tarball(prefix: &Path, tarball: &Path) -> Result<PathBuf> {
    for unit in fs::read_dir(prefix.join("lib/systemd/system"))? {
        let unit = unit?.path();
        write(&unit, fs::read_to_string(&unit)?.replace("=/usr/bin/lb ", "=/usr/local/bin/lb "))?;
    }
    copy(&["packaging/default"], &prefix.join("share/doc/lb/examples"))?;
    set_modes(prefix)?;
    let (folder, name) = prefix.parent().zip(prefix.file_name()).context("the prefix has no name")?;
    tar(folder).arg("-czf").arg(tarball).arg(name).run()?;
    Ok(tarball.to_owned())
}

/// One whose archive depends on nothing but the files.
pub fn tar(folder: &Path) -> Command {
    let mut tar = Command::new("tar");
    tar.current_dir(folder).args(["--sort=name", "--owner=0", "--group=0", "--numeric-owner"]);
    tar.arg(format!("--mtime=@{}", timestamp()));
    tar
}

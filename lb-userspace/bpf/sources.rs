//! Fingerprints the sources of the eBPF object. Both the build script and `xtask` include this file.

use std::path::Path;
use std::{fs, io};

use xxhash_rust::xxh3::Xxh3;

/// What the object is built from, relative to the workspace.
pub const SOURCES: [&str; 4] = ["lb-common/Cargo.toml", "lb-common/src", "lb-ebpf/Cargo.toml", "lb-ebpf/src"];
/// The checked-in object.
pub const OBJECT: &str = "lb-userspace/bpf/lb.o";
/// Holds the fingerprint taken when the object was built.
pub const STAMP: &str = "lb-userspace/bpf/lb.stamp";

/// A digest of the sources and of the object itself.
pub fn fingerprint(workspace: &Path) -> io::Result<String> {
    let mut hasher = Xxh3::new();
    for source in SOURCES {
        add_text(&mut hasher, &workspace.join(source))?;
    }
    hasher.update(&fs::read(workspace.join(OBJECT))?);
    Ok(format!("{:032x}", hasher.digest128()))
}

fn add_text(hasher: &mut Xxh3, path: &Path) -> io::Result<()> {
    if path.is_dir() {
        let mut children =
            fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        children.sort();
        return children.iter().try_for_each(|child| add_text(hasher, child));
    }
    if path.extension().is_some_and(|extension| extension == "rs" || extension == "toml") {
        hasher.update(fs::read_to_string(path)?.replace("\r\n", "\n").as_bytes());
    }
    Ok(())
}

//! Refuses to build with an eBPF object that is older than its sources.

#[path = "bpf/sources.rs"]
mod sources;

use std::fs;
use std::path::Path;

fn main() {
    let workspace = Path::new("..");
    for path in sources::SOURCES.into_iter().chain([sources::OBJECT, sources::STAMP]) {
        println!("cargo::rerun-if-changed={}", workspace.join(path).display());
    }
    let stamp = fs::read_to_string(workspace.join(sources::STAMP)).unwrap_or_default();
    if !sources::fingerprint(workspace).is_ok_and(|fingerprint| fingerprint == stamp.trim()) {
        println!("cargo::error={} does not match its sources; run `cargo xtask build-ebpf`", sources::OBJECT);
    }
}

//! Builds the OCI image, which has lb and the libraries that it loads. That needs no container engine and no base image.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::package::{VERSION, copy, set_modes, tar, write};
use crate::shell::Run;

/// For `https` checks and etcd.
const CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

/// `prefix` is what the other packages have. `draft` is a folder to work in.
pub fn build(prefix: &Path, draft: &Path, archive: &Path) -> Result<PathBuf> {
    let (root, layout) = (draft.join("root"), draft.join("layout"));
    fill(&root, prefix)?;
    let layer = draft.join("layer.tar");
    tar(&root).arg("-cf").arg(&layer).arg(".").run()?;
    let layer = blob(&layout, &layer, "application/vnd.oci.image.layer.v1.tar")?;
    let json_blob = |value: Value, kind| {
        write(&draft.join("blob"), value.to_string())?;
        blob(&layout, &draft.join("blob"), kind)
    };
    let architecture = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
    let config = json!({
        "architecture": architecture,
        "os": "linux",
        // SIGTERM would detach, and so end every connection each time that a pod is replaced.
        "config": { "Entrypoint": ["/usr/bin/lb"], "Env": ["PATH=/usr/bin"], "StopSignal": "SIGUSR2" },
        "rootfs": { "type": "layers", "diff_ids": [layer["digest"]] },
    });
    let config = json_blob(config, "application/vnd.oci.image.config.v1+json")?;
    let kind = "application/vnd.oci.image.manifest.v1+json";
    let mut manifest = json_blob(
        json!({ "schemaVersion": 2, "mediaType": kind, "config": config, "layers": [layer] }),
        kind,
    )?;
    let name = format!("localhost/lb:{VERSION}");
    manifest["annotations"] =
        json!({ "org.opencontainers.image.ref.name": VERSION, "io.containerd.image.name": name });
    write(&layout.join("index.json"), json!({ "schemaVersion": 2, "manifests": [manifest] }).to_string())?;
    write(&layout.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#)?;
    set_modes(&layout)?;
    tar(&layout).arg("-cf").arg(archive).args(["oci-layout", "index.json", "blobs"]).run()?;
    Ok(archive.to_owned())
}

fn fill(root: &Path, prefix: &Path) -> Result<()> {
    let lb = prefix.join("bin/lb");
    copy(&[&lb], &root.join("usr/bin"))?;
    let notices =
        ["copyright", "LICENSE-MIT", "LICENSE-APACHE"].map(|name| prefix.join("share/doc/lb").join(name));
    copy(&notices, &root.join("usr/share/doc/lb"))?;
    let loaded = Command::new("ldd").arg(&lb).read()?;
    let libraries = loaded.split_whitespace().filter(|word| word.starts_with('/'));
    // Debian keeps the libraries' licences there.
    let licences = ["libc6", "libgcc-s1", "ca-certificates"]
        .map(|package| format!("/usr/share/doc/{package}/copyright"));
    let extras =
        licences.iter().map(String::as_str).chain([CERTIFICATES]).filter(|path| Path::new(path).exists());
    for path in libraries.chain(extras) {
        let target = root.join(path.trim_start_matches('/'));
        target.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::copy(path, target).with_context(|| format!("cannot copy {path}"))?;
    }
    write(&root.join("etc/passwd"), "root:x:0:0::/:/usr/bin/lb\nnobody:x:65534:65534::/:/usr/bin/lb\n")?;
    write(&root.join("etc/group"), "root:x:0:\nnogroup:x:65534:\n")?;
    ["etc/lb", "run/lb", "var/lib/lb"].iter().try_for_each(|folder| fs::create_dir_all(root.join(folder)))?;
    set_modes(root)
}

/// Moves a file into the layout, and gives its descriptor.
fn blob(layout: &Path, file: &Path, kind: &str) -> Result<Value> {
    let sum = Command::new("sha256sum").arg(file).read()?;
    let sum = sum.split(' ').next().unwrap_or_default();
    let (size, folder) = (fs::metadata(file)?.len(), layout.join("blobs/sha256"));
    fs::create_dir_all(&folder)?;
    fs::rename(file, folder.join(sum))?;
    Ok(json!({ "mediaType": kind, "digest": format!("sha256:{sum}"), "size": size }))
}

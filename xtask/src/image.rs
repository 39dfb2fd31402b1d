//! Builds the OCI image, which has lb and the libraries that it loads. That needs no container engine and no base image.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::arch::Arch;
use crate::package::{VERSION, copy, set_modes, tar, write};
use crate::shell::Run;

/// For `https` checks and etcd.
const CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

/// `prefix` is what the other packages have. `draft` is a folder to work in.
pub fn build(prefix: &Path, arch: Arch, draft: &Path, archive: &Path) -> Result<PathBuf> {
    let (root, layout) = (draft.join("root"), draft.join("layout"));
    fill(&root, prefix, arch)?;
    let layer = draft.join("layer.tar");
    tar(&root).arg("-cf").arg(&layer).arg(".").run()?;
    let layer = blob(&layout, &layer, "application/vnd.oci.image.layer.v1.tar")?;
    let json_blob = |value: Value, kind| {
        write(&draft.join("blob"), value.to_string())?;
        blob(&layout, &draft.join("blob"), kind)
    };
    let config = json!({
        "architecture": arch.name(),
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

/// Each library that `lb` loads: where it is here, and where it must be in the image.
fn libraries(lb: &Path, arch: Arch) -> Result<Vec<(PathBuf, PathBuf)>> {
    if arch == Arch::HOST {
        let loaded = Command::new("ldd").arg(lb).read()?;
        return Ok(loaded
            .split_whitespace()
            .filter(|it| it.starts_with('/'))
            .map(|it| (it.into(), it.into()))
            .collect());
    }
    let headers = Command::new(arch.tool("objdump")).arg("-p").arg(lb).read()?;
    let needed = headers.lines().filter_map(|line| line.trim().strip_prefix("NEEDED")).map(str::trim);
    let loader =
        if arch == Arch::Arm64 { "/lib/ld-linux-aarch64.so.1" } else { "/lib64/ld-linux-x86-64.so.2" };
    let in_image = needed.map(|name| Path::new("/lib").join(name)).chain([loader.into()]);
    Ok(in_image
        .map(|path| (arch.cross_libraries().join(path.file_name().unwrap_or_default()), path))
        .collect())
}

fn fill(root: &Path, prefix: &Path, arch: Arch) -> Result<()> {
    let lb = prefix.join("bin/lb");
    copy(&[&lb], &root.join("usr/bin"))?;
    let notices =
        ["copyright", "LICENSE-MIT", "LICENSE-APACHE"].map(|name| prefix.join("share/doc/lb").join(name));
    copy(&notices, &root.join("usr/share/doc/lb"))?;
    // Debian keeps the libraries' licences there.
    let licences = ["libc6", "libgcc-s1", "ca-certificates"]
        .map(|package| format!("/usr/share/doc/{package}/copyright"));
    let extras =
        licences.iter().map(String::as_str).chain([CERTIFICATES]).filter(|path| Path::new(path).exists());
    for (path, in_image) in libraries(&lb, arch)?.into_iter().chain(extras.map(|it| (it.into(), it.into()))) {
        let target = root.join(in_image.strip_prefix("/")?);
        target.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::copy(&path, target).with_context(|| format!("cannot copy {}", path.display()))?;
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

//! The notices that must go with the binary: lb's own, and those of the crates that are linked into it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::shell::{Run, cargo};

const OWN: &str =
    "lb is copyright The lb contributors, under the MIT licence or the Apache License 2.0, at your choice.
See LICENSE-MIT and LICENSE-APACHE in this folder.

It is built with these crates. Their notices follow the list.
";

pub fn copyright() -> Result<String> {
    let linked = cargo()
        .args(["tree", "--locked", "--package=lb-userspace", "--package=lb-ebpf"])
        .args(["--edges=normal,no-proc-macro", "--prefix=none"])
        .read()?;
    let linked: BTreeSet<_> = linked.lines().filter_map(|line| line.split(" (").next()).collect();
    let metadata = cargo()
        .args(["metadata", "--locked", "--format-version=1", "--filter-platform=host-tuple"])
        .read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let (mut parts, mut notices) = (vec![OWN.to_owned()], BTreeMap::<String, BTreeSet<String>>::new());
    for package in metadata["packages"].as_array().context("cargo lists no packages")? {
        let field = |name: &str| package[name].as_str().unwrap_or_default();
        let name = format!("{} v{}", field("name"), field("version"));
        if package["source"].is_null() || !linked.contains(name.as_str()) {
            continue;
        }
        parts.push(format!("  {name}: {}", field("license")));
        for entry in fs::read_dir(Path::new(field("manifest_path")).with_file_name(""))? {
            let entry = entry?;
            let file = entry.file_name().to_string_lossy().to_uppercase();
            if ["LICEN", "COPYING", "COPYRIGHT", "NOTICE"].iter().any(|it| file.starts_with(it))
                && entry.path().is_file()
            {
                let text = String::from_utf8_lossy(&fs::read(entry.path())?).trim().to_owned();
                notices.entry(text).or_default().insert(field("name").to_owned());
            }
        }
    }
    for (text, crates) in notices {
        parts.push(format!("\n==== {}\n\n{text}", Vec::from_iter(crates).join(", ")));
    }
    Ok(parts.join("\n") + "\n")
}

//! `lb keygen`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use lb_daemon::sync::{key_id, new_key};
use lb_model::config::SyncKey;
use lb_model::problem::{Problem, escaped};
use tempfile::NamedTempFile;

use crate::console::Common;

#[derive(clap::Args)]
#[command(
    after_help = "To rotate the key with no gap, use --add and then --retire. After each, copy the file to \
                        every peer and run `lb reload` on all."
)]
pub struct Args {
    /// The key file, as the config names it
    file: PathBuf,
    /// Add a new key to those that the file has
    #[arg(long)]
    add: bool,
    /// Remove all its keys but the newest
    #[arg(long, conflicts_with = "add")]
    retire: bool,
}

pub fn run(&Args { ref file, add, retire }: &Args, common: &Common) -> Result<(), Problem> {
    let report = |keys: &[SyncKey], changed: bool| {
        let ids: Vec<_> = keys.iter().map(key_id).collect();
        serde_json::json!({ "changed": changed, "file": file.to_string_lossy(), "key_ids": ids })
    };
    let mut keys = if add || retire { SyncKey::read_file(file)? } else { Vec::new() };
    if retire && keys.len() == 1 {
        return common
            .output()
            .report(&report(&keys, false), |_| "the file has only one key, so none was retired".into());
    } else if retire {
        keys.drain(..keys.len() - 1);
    } else if keys.len() == SyncKey::MAX {
        return Err(Problem::new(format!("{} has {} keys already", file.display(), keys.len()))
            .help("once every peer has the newest, remove the others with --retire"));
    } else {
        keys.push(new_key()?);
    }
    write(file, &SyncKey::file_text(&keys), add || retire).map_err(|error| {
        let (cause, help) = match error.kind() {
            _ if file.is_dir() => ("it is a folder".into(), "name a file in it"),
            io::ErrorKind::AlreadyExists => {
                ("it exists already".into(), "to rotate its key, use --add; to start over, delete it first")
            }
            io::ErrorKind::NotFound => ("its folder does not exist".into(), "make the folder first"),
            kind => (kind.to_string(), "check that you may write to its folder"),
        };
        Problem::new(format!("cannot write {}", file.display())).because(cause).help(help)
    })?;
    let ids: Vec<_> = keys.iter().map(key_id).collect();
    common.output().report(&report(&keys, true), |_| {
        let (name, noun) = (escaped(&file.to_string_lossy()), if ids.len() == 1 { "key" } else { "keys" });
        format!(
            "{name} has the {noun} {}; copy it to every peer, and run `lb reload` on all that run",
            ids.join(", ")
        )
    })
}

/// All of it or nothing, and for its owner alone.
fn write(path: &Path, text: &str, replaces: bool) -> io::Result<()> {
    let path = if replaces { path.canonicalize() } else { std::path::absolute(path) }?;
    let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    let mut draft = NamedTempFile::new_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    if replaces {
        let old = path.metadata()?;
        fchown(draft.as_file(), Some(old.uid()), None)?;
        draft.persist(&path)?;
    } else {
        draft.persist_noclobber(&path)?;
    }
    File::open(folder)?.sync_all()
}

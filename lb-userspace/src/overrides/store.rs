//! The state directory.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Overrides;
use crate::config::read_text;
use crate::problem::Problem;

const VERSION: u64 = 1;
const FILE: &str = "state.json";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    version: u64,
    overrides: Overrides,
}

/// Locked for as long as this value lives.
pub struct Store {
    folder: PathBuf,
    handle: File,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self, Problem> {
        let failure = |error: io::Error| {
            Problem::new(format!("cannot use {} as the state directory", folder.display()))
                .because(error)
                .help("give --state-dir a directory that can be written to")
        };
        fs::DirBuilder::new().recursive(true).mode(0o750).create(folder).map_err(failure)?;
        let handle = File::open(folder).map_err(failure)?;
        match handle.try_lock() {
            Ok(()) => Ok(Self { folder: folder.to_owned(), handle }),
            Err(TryLockError::WouldBlock) => Err(Problem::in_use(folder)),
            Err(TryLockError::Error(error)) => Err(failure(error)),
        }
    }

    /// Needs no lock and creates nothing.
    pub fn read(folder: &Path) -> Result<Overrides, Problem> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let path = folder.join(FILE);
        if fs::symlink_metadata(&path).is_err() {
            return Ok(Overrides::default());
        }
        let damaged = |cause: String| {
            Problem::new(format!("the state file {} is damaged", path.display())).because(cause).help(
                "repair it, or move it away to start without the changes made by command, drains included",
            )
        };
        let text = read_text(&path).map_err(|problem| damaged(problem.cause.unwrap_or(problem.error)))?;
        let Versioned { version } =
            serde_json::from_str(&text).map_err(|error| damaged(error.to_string()))?;
        match version {
            VERSION => Ok(serde_json::from_str::<Stored>(&text).map_err(|error| damaged(error.to_string()))?.overrides),
            0 => Err(damaged("there is no version 0".into())),
            _ => Err(Problem::new(format!("the state file {} is from a newer lb", path.display()))
                .because(format!("it has version {version}, and this lb knows up to {VERSION}"))
                .help("start the newer lb again, or move the file away to start without the changes made by command")),
        }
    }

    /// Returns once the overrides would survive a power cut. On failure the old file stands.
    pub fn write(&self, overrides: &Overrides) -> Result<(), Problem> {
        let (path, draft) = (self.folder.join(FILE), self.folder.join(format!("{FILE}.new")));
        let write = || {
            let mut text =
                serde_json::to_vec_pretty(&Stored { version: VERSION, overrides: overrides.clone() })?;
            text.push(b'\n');
            let mut file = File::create(&draft)?;
            file.write_all(&text)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            self.handle.sync_all()
        };
        write().map_err(|error| {
            fs::remove_file(&draft).ok();
            Problem::new(format!("cannot store the change in {}, so it was not made", path.display()))
                .because(error)
                .help("free some space there, or check that the filesystem can be written to, and try again")
        })
    }
}

//! The state directory.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::config::read_text;
use crate::problem::Problem;
use crate::versioned::{self, Versioned};

/// What has a file of its own in the state directory.
pub trait Stored: Versioned {
    const FILE: &str;
    /// How lb starts without the file.
    const WITHOUT: &str;
}

impl Versioned for super::Overrides {
    const VERSION: u64 = 1;
}

impl Stored for super::Overrides {
    const FILE: &str = "state.json";
    const WITHOUT: &str = "without the changes made by command, drains included";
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

    /// Needs no lock and creates nothing. None if there is no such file.
    pub fn read<T: Stored>(folder: &Path) -> Result<Option<T>, Problem> {
        let path = folder.join(T::FILE);
        if fs::symlink_metadata(&path).is_err() {
            return Ok(None);
        }
        let what = format!("the state file {}", path.display());
        let remedy = format!("move it away to start {}", T::WITHOUT);
        let text = read_text(&path)
            .map_err(|problem| versioned::damaged(&what, problem.cause.unwrap_or(problem.error), &remedy))?;
        versioned::decode(text.as_bytes(), &what, &remedy).map(Some)
    }

    /// Returns once the value would survive a power cut. On failure the old file stands.
    pub fn write<T: Stored>(&self, value: &T) -> Result<(), Problem> {
        let (path, draft) = (self.folder.join(T::FILE), self.folder.join(format!("{}.new", T::FILE)));
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(format!("{:#}\n", versioned::encode(value)).as_bytes())?;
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

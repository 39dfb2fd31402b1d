//! The state directory.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use lb_model::problem::Problem;
use lb_model::versioned::{self, Stored};

/// No change may grow a file past this, since each change rewrites it. Reading has no limit.
const MAX_BYTES: u64 = 64 << 20;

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
        if fs::metadata(&path).is_ok_and(|it| !it.is_file()) {
            return Err(versioned::damaged(&what, "it is not a regular file", &remedy));
        }
        let bytes = fs::read(&path).map_err(|error| versioned::damaged(&what, error, &remedy))?;
        versioned::decode(&bytes, &what, &remedy).map(Some)
    }

    pub fn remove<T: Stored>(&self) {
        if fs::remove_file(self.folder.join(T::FILE)).is_ok() {
            self.handle.sync_all().ok();
        }
    }

    /// Renames the file, so that no start reads it.
    pub fn set_aside<T: Stored>(&self) {
        fs::rename(self.folder.join(T::FILE), self.folder.join(format!("{}.old", T::FILE))).ok();
    }

    /// Returns once the value would survive a power cut. On failure the old file stands.
    pub fn write<T: Stored>(&self, value: &T) -> Result<(), Problem> {
        let (path, draft) = (self.folder.join(T::FILE), self.folder.join(format!("{}.new", T::FILE)));
        let text = format!("{:#}\n", versioned::encode(value));
        if outgrows(fs::metadata(&path).map_or(0, |it| it.len()), text.len() as u64) {
            return Err(Problem::new(format!("cannot store the change in {}, so it was not made", path.display()))
                .because(format!("the file would pass its limit of {} MiB", MAX_BYTES >> 20))
                .help("`lb status` lists the overrides; `lb backend enable` ends the drain of a backend that has gone"));
        }
        let write = || {
            // Opening whatever has that name could block, as a FIFO does.
            fs::remove_file(&draft).ok();
            let mut file = File::create_new(&draft)?;
            file.write_all(text.as_bytes())?;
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

fn outgrows(before: u64, after: u64) -> bool {
    after > MAX_BYTES.max(before)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_past_the_limit_may_shrink_but_not_grow() {
        assert!(!outgrows(0, MAX_BYTES) && outgrows(0, MAX_BYTES + 1));
        assert!(!outgrows(MAX_BYTES + 9, MAX_BYTES + 8) && outgrows(MAX_BYTES + 9, MAX_BYTES + 10));
    }
}

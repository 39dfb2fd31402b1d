//! A descriptor of each pin's object, so that a pin which something else removes can be made again.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::sys;

enum Object {
    Bpf(OwnedFd),
    /// A note that is kept as a symbolic link.
    Note(PathBuf),
}

struct Pin {
    object: Object,
    /// Tells our pin from another of its name.
    file: (u64, u64),
}

/// By path.
#[derive(Default)]
pub(super) struct Kept(BTreeMap<PathBuf, Pin>);

pub(super) fn identity(metadata: &fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

impl Kept {
    /// Does nothing for a pin that it has.
    pub fn add(&mut self, path: PathBuf) -> io::Result<()> {
        if let Entry::Vacant(entry) = self.0.entry(path) {
            let path = entry.key();
            let metadata = fs::symlink_metadata(path)?;
            let object = if metadata.is_symlink() {
                Object::Note(fs::read_link(path)?)
            } else {
                Object::Bpf(sys::open_pin(path)?)
            };
            entry.insert(Pin { object, file: identity(&metadata) });
        }
        Ok(())
    }

    pub fn forget(&mut self, path: &Path) {
        self.0.remove(path);
    }

    /// Those that are gone, or are no longer ours.
    pub fn missing(&self) -> Vec<PathBuf> {
        let is_there =
            |path: &Path, pin: &Pin| fs::symlink_metadata(path).is_ok_and(|it| identity(&it) == pin.file);
        self.0.iter().filter(|(path, pin)| !is_there(path, pin)).map(|(path, _)| path.clone()).collect()
    }

    pub fn put_back(&mut self, path: &Path) -> io::Result<()> {
        let Some(pin) = self.0.get_mut(path) else { return Ok(()) };
        // If something is in the way and stays, the next step says so.
        fs::remove_file(path).ok();
        match &pin.object {
            Object::Bpf(object) => sys::pin(object, path),
            Object::Note(target) => symlink(target, path),
        }?;
        pin.file = identity(&fs::symlink_metadata(path)?);
        Ok(())
    }
}

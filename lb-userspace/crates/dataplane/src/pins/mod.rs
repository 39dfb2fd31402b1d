//! The folder in bpffs where the links and maps outlive the process.

mod kept;

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytemuck::Pod;
use lb_model::problem::Problem;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use parking_lot::Mutex;

use self::kept::{Kept, identity};
use super::mapped::Mapped;

/// One word, in every version. It is pinned last, so it also says that the set is whole.
pub(super) const VERSION_PIN: &str = "version";
/// The agent's journal. Another layout needs another name.
pub(super) const JOURNAL_PIN: &str = "agent_journal";

/// Starts the name of every pin, in every version.
const PREFIX: &str = "lb_";
const STANDARD_MOUNT: &str = "/sys/fs/bpf";
/// Marks a bpffs that was mounted for one pin folder alone.
const OWN_MOUNT: &str = "lb-pins";

/// What made a set of pins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Balancer,
    Agent,
}

/// Locked for as long as this value lives.
pub struct Pins {
    folder: PathBuf,
    lock: Mutex<File>,
    kept: Mutex<Kept>,
}

fn is_in_bpffs(path: &Path) -> bool {
    let nearest = path.ancestors().find_map(|ancestor| statfs(ancestor).ok());
    nearest.is_some_and(|filesystem| filesystem.filesystem_type() == BPF_FS_MAGIC)
}

fn mount_point(folder: &Path) -> &Path {
    if folder.starts_with(STANDARD_MOUNT) { Path::new(STANDARD_MOUNT) } else { folder }
}

fn has_files(folder: &Path) -> bool {
    fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some())
}

/// The lines of a process's mount table that show the filesystem of `path`.
fn mounts_of(path: &Path, process: &str) -> io::Result<Vec<String>> {
    let device = fs::metadata(path)?.dev();
    let device = format!("{}:{}", libc::major(device), libc::minor(device));
    let table = fs::read_to_string(format!("/proc/{process}/mountinfo"))?;
    Ok(table.lines().filter(|line| line.split(' ').nth(2) == Some(&device)).map(str::to_owned).collect())
}

impl Pins {
    /// Makes the folder, and mounts bpffs if it is missing.
    pub fn create(folder: &Path) -> Result<Self> {
        let folder = std::path::absolute(folder)?;
        let failure = |cause: String| {
            Problem::new(format!("cannot keep pins in {}", folder.display()))
                .because(cause)
                .help(format!("run `mount -t bpf bpf {STANDARD_MOUNT}`, and give --pin-dir a folder in it"))
        };
        let make = || {
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&folder)
                .map_err(|e| failure(e.to_string()))
        };
        if !is_in_bpffs(&folder) {
            let target = mount_point(&folder);
            let source =
                if target == Path::new(STANDARD_MOUNT) { "bpf" } else { make().map(|()| OWN_MOUNT)? };
            if has_files(target) {
                return Err(failure(
                    "it is not in a BPF filesystem, and mounting one would hide its files".into(),
                )
                .into());
            }
            let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
            mount(Some(source), target, Some("bpf"), flags, Some("mode=0700")).map_err(|error| {
                failure(format!("cannot mount a BPF filesystem on {}: {error}", target.display()))
            })?;
        }
        make()?;
        Self::lock(folder)
    }

    pub fn existing(folder: &Path) -> Result<Option<Self>> {
        if folder.is_dir() && is_in_bpffs(folder) {
            Self::lock(folder.to_owned()).map(Some)
        } else {
            Ok(None)
        }
    }

    fn lock(folder: PathBuf) -> Result<Self> {
        let lock = File::open(&folder).with_context(|| format!("cannot open {}", folder.display()))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { folder, lock: lock.into(), kept: Mutex::default() }),
            Err(TryLockError::WouldBlock) => Err(Problem::in_use(&folder).into()),
            Err(TryLockError::Error(error)) => {
                Err(error).with_context(|| format!("cannot lock {}", folder.display()))
            }
        }
    }

    /// Where `create` would have to mount bpffs, and whether files there are in its way.
    pub fn missing_mount(folder: &Path) -> Option<(&Path, bool)> {
        (!is_in_bpffs(folder)).then(|| (mount_point(folder), has_files(mount_point(folder))))
    }

    pub fn role(&self) -> Option<Role> {
        Self::role_in(&self.folder)
    }

    pub fn role_in(folder: &Path) -> Option<Role> {
        let marks = [(VERSION_PIN, Role::Balancer), (JOURNAL_PIN, Role::Agent)];
        marks.into_iter().find(|(pin, _)| Self::path_in(folder, pin).exists()).map(|(_, role)| role)
    }

    /// Whether there is something for this role to adopt. The other role's pins are an error.
    pub fn hold(&self, role: Role) -> Result<bool, Problem> {
        match self.role() {
            Some(other) if other != role => {
                let command = if other == Role::Agent { "agent" } else { "run" };
                Err(Problem::new(format!("{} has the pins of an `lb {command}`", self.folder.display()))
                    .help("give this process its own --pin-dir, or remove them with `lb detach`"))
            }
            found => Ok(found.is_some()),
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether the filesystem is one that the first process does not see, as in `ip netns exec`, or is all that a
    /// container has.
    pub fn die_with_mount_namespace(folder: &Path) -> bool {
        let nearest = folder.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(folder);
        mounts_of(nearest, "1").is_ok_and(|mounts| {
            let came_from_outside =
                mounts.iter().any(|line| line.contains(" master:") || line.contains(" shared:"));
            mounts.is_empty() || std::process::id() == 1 && !came_from_outside
        })
    }

    pub fn warn_if_short_lived(&self) {
        if Self::die_with_mount_namespace(&self.folder) {
            tracing::warn!(
                pin_dir = %self.folder.display(),
                help = "mount bpffs outside this mount namespace, and enter network namespaces with nsenter --net",
                "the pins will die with this mount namespace, so a restart or a crash loses what they hold"
            );
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        Self::path_in(&self.folder, name)
    }

    pub(super) fn path_in(folder: &Path, name: &str) -> PathBuf {
        folder.join(format!("{PREFIX}{name}"))
    }

    pub fn names(&self) -> Result<Vec<String>> {
        let entries =
            fs::read_dir(&self.folder).with_context(|| format!("cannot list {}", self.folder.display()))?;
        let files = entries.flatten().filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_dir()));
        Ok(files
            .filter_map(|entry| Some(entry.file_name().to_str()?.strip_prefix(PREFIX)?.to_owned()))
            .collect())
    }

    /// The numbers of the pins named `{stem}_{number}`, in rising order.
    pub fn numbered(&self, stem: &str) -> Result<Vec<u32>> {
        let number = |name: &String| name.strip_prefix(stem)?.strip_prefix('_')?.parse().ok();
        let mut numbers: Vec<_> = self.names()?.iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Keeps a short text among the pins, as a symbolic link.
    pub(super) fn write_note(&self, name: &str, text: &str) -> Result<()> {
        if self.note(name).as_deref() == Some(text) {
            return Ok(());
        }
        self.remove(name)?;
        std::os::unix::fs::symlink(text, self.path(name))
            .with_context(|| format!("cannot make {}", self.path(name).display()))
    }

    pub(super) fn note(&self, name: &str) -> Option<String> {
        fs::read_link(self.path(name)).ok()?.into_os_string().into_string().ok()
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.kept.lock().forget(&self.path(name));
        match fs::remove_file(self.path(name)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(error).with_context(|| format!("cannot remove {}", self.path(name).display()))
            }
            _ => Ok(()),
        }
    }

    /// Takes hold of the objects of the present pins, so that [`Self::restore`] can make those again.
    pub fn remember(&self) {
        let mut kept = self.kept.lock();
        for name in self.names().unwrap_or_default() {
            // One that cannot be opened now is tried again at the next call.
            kept.add(self.path(&name)).ok();
        }
    }

    /// The remembered pins that something else has removed.
    pub fn missing(&self) -> Vec<String> {
        self.kept.lock().missing().iter().map(|path| path.display().to_string()).collect()
    }

    /// Makes those again, and their folder too if that is gone.
    pub fn restore(&self) -> Result<()> {
        let (mut kept, mut lock) = (self.kept.lock(), self.lock.lock());
        if fs::metadata(&self.folder).ok().map(|it| identity(&it)) != Some(identity(&lock.metadata()?)) {
            *lock = Self::create(&self.folder)?.lock.into_inner();
        }
        let mut missing = kept.missing();
        missing.sort_by_key(|path| *path == self.path(VERSION_PIN));
        missing.iter().try_for_each(|path| {
            kept.put_back(path).with_context(|| format!("cannot pin {}", path.display()))
        })
    }

    pub fn clear(&self) -> Result<()> {
        // First, so that what an interruption leaves is not taken for a whole set.
        self.remove(VERSION_PIN)?;
        self.names()?.iter().try_for_each(|name| self.remove(name))
    }

    /// Removes the folder if it holds no pins.
    pub fn tidy(&self) {
        let is_own_mount = |line: &String| {
            line.split(' ').nth(4).map(Path::new) == Some(&self.folder)
                && line.contains(&format!(" bpf {OWN_MOUNT} "))
        };
        if self.names().is_ok_and(|names| names.is_empty()) {
            if mounts_of(&self.folder, "self").is_ok_and(|mounts| mounts.iter().any(is_own_mount)) {
                umount2(&self.folder, MntFlags::MNT_DETACH).ok();
            }
            // It stays if it holds another program's pins.
            fs::remove_dir(&self.folder).ok();
        }
    }
}

pub(super) fn create_pinned<T: Pod>(pins: &Pins, name: &str, len: usize) -> Result<Mapped<T>> {
    let is_reached_by_address = ["services", "tables", "backends", "paths", "flows"]
        .contains(&name.trim_end_matches(|it: char| !it.is_alphabetic()));
    let create = if is_reached_by_address { Mapped::create_whole } else { Mapped::create };
    let map = create(&format!("lb_{name}"), len).map_err(|error| {
        Problem::from(error)
            .help("lower max_flows, max_nat_flows or max_services, or raise the process's memory limit")
    })?;
    map.pin(&pins.path(name))?;
    Ok(map)
}

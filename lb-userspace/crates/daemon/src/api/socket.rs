//! The Unix socket, which only root and its group can open.

use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::{fs, io};

use lb_model::problem::{Problem, Quoted};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::{Gid, Group};
use socket2::{Domain, SockAddr, Socket, Type};

/// Removes its file when dropped.
pub struct ControlSocket {
    path: PathBuf,
    listener: UnixListener,
}

fn failure(path: &Path, cause: impl std::fmt::Display) -> Problem {
    Problem::new(format!("cannot listen on {}", path.display()))
        .because(cause)
        .help("give --socket another path, of under 108 bytes")
}

/// Does not wait: a stopped daemon's backlog may be full.
fn has_listener(path: &Path) -> bool {
    let connect =
        || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?.connect(&SockAddr::unix(path)?);
    connect().err().is_none_or(|error| error.kind() == io::ErrorKind::WouldBlock)
}

impl ControlSocket {
    /// By name or number.
    pub fn group(name: &str) -> Result<Gid, Problem> {
        let found = Group::from_name(name).ok().flatten().map(|group| group.gid);
        found.or_else(|| name.parse().ok().map(Gid::from_raw)).ok_or_else(|| {
            Problem::new(format!("there is no group {}", Quoted(name)))
                .help("create it with groupadd, or give its number")
        })
    }

    /// Fails unless the path is free or a dead daemon's.
    pub fn admit(path: &Path) -> Result<(), Problem> {
        SockAddr::unix(path).map_err(|error| failure(path, error))?;
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => Err(failure(path, "something else has that name")),
            Ok(_) if has_listener(path) => Err(Problem::in_use(path)),
            _ => Ok(()),
        }
    }

    pub fn remove_dead(path: &Path) {
        if Self::admit(path).is_ok() {
            fs::remove_file(path).ok();
        }
    }

    pub fn bind(path: &Path, group: Option<Gid>) -> Result<Self, Problem> {
        Self::admit(path)?;
        Self::remove_dead(path);
        let bind = || -> io::Result<Self> {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            // The file takes this mode, so it is never open to others.
            fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
            socket.bind(&SockAddr::unix(path)?)?;
            socket.listen(1024)?;
            let bound = Self { path: path.to_owned(), listener: OwnedFd::from(socket).into() };
            if let Some(group) = group {
                std::os::unix::fs::chown(path, None, Some(group.as_raw()))?;
            }
            fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
            Ok(bound)
        };
        bind().map_err(|error| failure(path, error))
    }

    pub fn listener(&self) -> io::Result<tokio::net::UnixListener> {
        tokio::net::UnixListener::from_std(self.listener.try_clone()?)
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

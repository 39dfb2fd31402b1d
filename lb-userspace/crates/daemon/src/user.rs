//! Who is behind a command.

use std::fs;

use nix::unistd::{Uid, User};

/// Of a process that runs as `uid`. The kernel's login id outlasts sudo and su, and so tells which person it is. Looking a
/// name up may block.
pub fn name(pid: Option<i32>, uid: u32) -> String {
    let login =
        pid.and_then(|pid| fs::read_to_string(format!("/proc/{pid}/loginuid")).ok()?.trim().parse().ok());
    let uid = login.filter(|&id| id != u32::MAX).unwrap_or(uid);
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name)
}

/// For the nodes of a fleet, which need the host too.
pub fn on_this_host(user: &str) -> String {
    format!("{user}@{}", nix::unistd::gethostname().unwrap_or_default().to_string_lossy())
}

/// This process's own, in that form.
pub fn own() -> String {
    on_this_host(&name(Some(std::process::id() as i32), Uid::current().as_raw()))
}

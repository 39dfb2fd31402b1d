//! The limit on open files, which health checks and a lab's connections soon reach.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub fn raise_limit() -> nix::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)
}

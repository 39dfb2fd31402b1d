//! Why an attempt did not pass.

use std::io;

pub enum Failure {
    Backend(String),
    /// This host could not ask, which says nothing of the backend.
    Local(io::Error),
}

pub type Outcome = Result<(), Failure>;

impl Failure {
    pub fn backend(why: impl Into<String>) -> Self {
        Self::Backend(why.into())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use libc::{
            EACCES, EADDRINUSE, EADDRNOTAVAIL, EAGAIN, EINVAL, EMFILE, ENETDOWN, ENFILE, ENOBUFS, ENOMEM,
            ENOSPC, EPERM,
        };
        match error.raw_os_error() {
            // EINVAL is how a full neighbour table shows, and EPERM our own firewall.
            Some(
                EMFILE | ENFILE | ENOMEM | ENOBUFS | ENOSPC | EAGAIN | EADDRINUSE | EADDRNOTAVAIL | ENETDOWN
                | EINVAL | EPERM,
            ) => Self::Local(error),
            Some(EACCES) => Self::backend("a firewall refused it"),
            Some(_) => Self::Backend(error.kind().to_string()),
            None => Self::Backend(error.to_string()),
        }
    }
}

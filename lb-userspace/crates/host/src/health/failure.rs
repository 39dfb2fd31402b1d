//! Why an attempt did not pass.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use lb_model::hop::Way;
use lb_model::reason::{Reason, ReasonKind};

pub enum Failure {
    Backend(Reason),
    /// This host could not ask, which says nothing of the backend.
    Local(io::Error),
}

pub type Outcome = Result<(), Failure>;

impl Failure {
    pub fn backend(why: impl Into<Arc<str>>) -> Self {
        Self::Backend(Reason::other(why))
    }

    pub fn timed_out(limit: Duration) -> Self {
        Self::backend(format!("no answer within {}", humantime::format_duration(limit)))
    }

    pub fn lacks_vip(why: &str) -> Self {
        Self::Backend(Reason::new(ReasonKind::LacksVip, why))
    }

    /// Adds that the check had a doubtful source, which may be the real cause.
    pub fn with_caveat_of(self, way: &Way) -> Self {
        match (self, way.routing.caveats.iter().find(|it| it.is_about_source())) {
            (Self::Backend(why), Some(caveat)) => {
                Self::Backend(Reason::new(why.kind(), format!("{why}; {caveat}")))
            }
            (failure, _) => failure,
        }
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
            Some(_) => Self::backend(error.kind().to_string()),
            None => Self::backend(error.to_string()),
        }
    }
}

//! `lb backend drain --deadline`.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::{Now, rfc3339};

/// When the flows of a drained backend are ended. It goes by the wall clock, so that it holds through a reboot and is
/// the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Deadline {
    /// In seconds since 1970.
    at: u64,
    /// What was asked for. Asking for the same again does not put it off.
    pub seconds: u64,
}

impl Deadline {
    pub const MAX_SECONDS: u64 = 7 * 24 * 3600;

    pub fn after(seconds: u64, now: Now) -> Self {
        // The present second has partly passed.
        Self { at: now.unix_seconds() + seconds + u64::from(seconds > 0), seconds }
    }

    /// Zero once it has passed.
    pub fn left(self, now: Now) -> Duration {
        Duration::from_secs(self.at)
            .saturating_sub(now.wall.duration_since(std::time::UNIX_EPOCH).unwrap_or_default())
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "its flows end at {}", rfc3339(self.at))
    }
}

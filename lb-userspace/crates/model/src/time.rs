//! The time, which callers read and pass in, so that decisions depend on their arguments alone.

use std::time::{Instant, SystemTime};

#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    /// For what other nodes read too.
    pub wall: SystemTime,
}

impl Now {
    pub fn unix_seconds(self) -> u64 {
        self.wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
    }
}

/// `seconds` count from 1970.
pub fn rfc3339(seconds: u64) -> impl std::fmt::Display {
    /// The last second that RFC 3339 can write.
    const LATEST: u64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(seconds.min(LATEST)),
    )
}

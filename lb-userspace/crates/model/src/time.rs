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

//! What something else has undone in the kernel, and the daemon has put back.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A kind of thing that the daemon sets up in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KernelPart {
    Attachment,
    Stage,
    Map,
    Pin,
    Address,
    Route,
    /// One that only a newer daemon knows.
    #[serde(other)]
    Other,
}

impl KernelPart {
    pub const ALL: [Self; 6] =
        [Self::Attachment, Self::Stage, Self::Map, Self::Pin, Self::Address, Self::Route];
}

impl fmt::Display for KernelPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RepairStatus {
    pub part: KernelPart,
    /// How often it was found changed, since the daemon started.
    pub count: u64,
    /// What was found the last time.
    pub what: String,
    pub seconds_ago: u64,
    /// Why that cannot be put back.
    pub error: Option<String>,
}

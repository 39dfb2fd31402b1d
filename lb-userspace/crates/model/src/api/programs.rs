//! What the daemon reports of the programs that `exec` checks and `notify` run.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProgramPurpose {
    Check,
    Notify,
}

impl fmt::Display for ProgramPurpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Check => "check",
            Self::Notify => "notify",
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProgramsStatus {
    /// That of `--allow-exec`, with its links resolved.
    pub folder: String,
    pub user: String,
    pub checks: ProgramRuns,
    pub notify: ProgramRuns,
    /// The programs whose last run could not start, or was a `notify` that failed.
    pub troubles: Vec<ProgramTrouble>,
}

impl ProgramsStatus {
    pub fn by_purpose(&self) -> [(ProgramPurpose, &ProgramRuns); 2] {
        [(ProgramPurpose::Check, &self.checks), (ProgramPurpose::Notify, &self.notify)]
    }
}

/// The results count from the daemon's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProgramRuns {
    /// How many may run at once.
    pub limit: u64,
    pub running: u64,
    /// For one of those to end.
    pub waiting: u64,
    pub passed: u64,
    pub failed: u64,
    pub timed_out: u64,
    pub not_run: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProgramTrouble {
    pub purpose: ProgramPurpose,
    /// As the config names it.
    pub program: String,
    pub error: String,
}

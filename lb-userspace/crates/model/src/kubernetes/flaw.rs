//! Why a Service is not served as it asks.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::ObjectKey;
use crate::problem::{Problem, printable};

/// As a condition and an Event name it. These never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    InvalidAnnotation,
    /// Its spec has something that lb, or the chosen mode, cannot do.
    Unsupported,
    /// The address that it asks for, or has, is outside the pools or belongs to another.
    AddressUnavailable,
    PoolExhausted,
    /// There is no room for its services, backends or source ranges.
    LimitExceeded,
    /// The balancer's host cannot serve it.
    HostRefused,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flaw {
    pub reason: Reason,
    /// With the remedy.
    pub message: String,
}

pub type Flaws = BTreeMap<ObjectKey, Flaw>;

impl Flaw {
    pub fn new(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { reason, message: printable(message.as_ref()) }
    }

    pub fn of_problem(reason: Reason, problem: &Problem) -> Self {
        Self::new(reason, problem.with_help())
    }
}

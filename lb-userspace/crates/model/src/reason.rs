//! Why a backend gets no flows: a sentence for people, and a kind for code to decide by.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReasonKind {
    Draining,
    /// It is a backup, and the others are up.
    Standby,
    /// Its next hop is still being looked for.
    Resolving,
    /// The interface that its route leaves by is down.
    LinkDown,
    /// It answers on its own address but not on the VIP, so it lacks the VIP or the tunnel.
    LacksVip,
    /// Also any kind that only a newer daemon knows.
    #[default]
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reason {
    kind: ReasonKind,
    text: Arc<str>,
}

impl Reason {
    pub fn new(kind: ReasonKind, text: impl Into<Arc<str>>) -> Self {
        Self { kind, text: text.into() }
    }

    pub fn other(text: impl Into<Arc<str>>) -> Self {
        Self::new(ReasonKind::Other, text)
    }

    pub fn kind(&self) -> ReasonKind {
        self.kind
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

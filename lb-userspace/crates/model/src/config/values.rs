//! Names, weights and durations.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::serde_as_text;
use crate::problem::{Problem, Quoted};

macro_rules! name {
    ($type:ident) => {
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $type(Arc<str>);

        serde_as_text!($type);

        impl $type {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

name!(ServiceName);
name!(InterfaceName);
name!(BackendName);

impl ServiceName {
    pub const MAX_LEN: usize = 64;
}

impl FromStr for ServiceName {
    type Err = Problem;

    /// A name has no colon, so it cannot be taken for a VIP, and nothing that a log or a terminal would act on.
    fn from_str(text: &str) -> Result<Self, Problem> {
        let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
        if text.starts_with(char::is_alphanumeric)
            && text.len() <= Self::MAX_LEN
            && text.chars().all(is_plain)
        {
            return Ok(Self(text.into()));
        }
        Err(Problem::new(format!("{} cannot name a service", Quoted(text))).help(
            "start with a letter or digit, and use up to 64 bytes of letters, digits, '-', '_' and '.'",
        ))
    }
}

impl FromStr for BackendName {
    type Err = Problem;

    /// It starts with a letter and has no colon, so it cannot be taken for an address, nor a mistyped address for it.
    fn from_str(text: &str) -> Result<Self, Problem> {
        if text.starts_with(char::is_alphabetic) && text.parse::<ServiceName>().is_ok() {
            return Ok(Self(text.into()));
        }
        Err(Problem::new(format!("{} cannot name a backend", Quoted(text)))
            .help("start with a letter, and use up to 64 bytes of letters, digits, '-', '_' and '.'"))
    }
}

impl FromStr for InterfaceName {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let text = text.trim();
        let is_banned = |c: char| c.is_whitespace() || c.is_control() || "/:".contains(c);
        if (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains(is_banned) {
            return Ok(Self(text.into()));
        }
        Err(Problem::new(format!("{} cannot name an interface", Quoted(text)))
            .help("`ip link` lists the interfaces"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Weight(pub u16);

impl Default for Weight {
    fn default() -> Self {
        Self(1)
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Weight {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        text.trim().parse().map(Self).map_err(|_| {
            Problem::new(format!("{} is not a weight", Quoted(text)))
                .help("use a whole number from 0 to 65535")
        })
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, Problem> {
    humantime::parse_duration(text.trim()).map_err(|_| {
        Problem::new(format!("{} is not a duration", Quoted(text)))
            .help("give a number and a unit, such as \"500ms\", \"30s\", \"15m\" or \"2h\"")
    })
}

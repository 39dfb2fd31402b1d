//! Why a pool has no table.

use std::fmt;

use super::MAX_MEMBERS;

/// Why a table cannot be built.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// Two members have this name.
    Duplicate(String),
    /// The pool has this many members, which is more than [`MAX_MEMBERS`].
    TooManyMembers(usize),
    /// The sum of the weights times `vnodes` is too large.
    TooManyPoints {
        /// The points that the ring would have.
        points: u64,
        /// The most that it may have.
        limit: u64,
    },
    /// The sum of the weights is too large for [`Algorithm::MultiProbe`](crate::Algorithm::MultiProbe).
    TooMuchWeight {
        /// The sum.
        total: u64,
        /// The most that it may be.
        limit: u64,
    },
    /// The algorithm gives equal shares, and the pool has these two positive weights.
    UnequalWeights(u16, u16),
}

impl Error {
    #[doc(hidden)]
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Duplicate(_) => "list it once, and give it a weight",
            Self::TooManyMembers(_) => "split the pool between services",
            Self::TooManyPoints { .. } => {
                "scale the weights down, lower vnodes, or use algorithm = \"maglev\""
            }
            Self::TooMuchWeight { .. } => "scale the weights down, or use algorithm = \"maglev\"",
            Self::UnequalWeights(..) => {
                "give every backend the same weight or 0, or use algorithm = \"maglev\" or \"rendezvous\""
            }
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Duplicate(name) => write!(f, "backend {name} is listed twice"),
            Self::TooManyMembers(count) => {
                write!(f, "{count} backends are more than the limit of {MAX_MEMBERS}")
            }
            Self::TooManyPoints { points, limit } => {
                write!(f, "the ring would have {points} points (weights × vnodes), and the limit is {limit}")
            }
            Self::TooMuchWeight { total, limit } => {
                write!(f, "the weights add up to {total}, and the limit for multi-probe is {limit}")
            }
            Self::UnequalWeights(one, other) => {
                write!(f, "jump and anchor cannot honour unequal weights, such as {one} and {other}")
            }
        }
    }
}

impl std::error::Error for Error {}

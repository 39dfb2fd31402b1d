//! Settings that are one of a few words.

use lb_table::Algorithm;

use crate::problem::Problem;

pub trait Keyword: Copy + PartialEq + 'static {
    /// What the setting is called in a message.
    const WHAT: &'static str;
    const WORDS: &'static [(&'static str, Self)];

    fn word(self) -> &'static str {
        Self::WORDS.iter().find(|(_, value)| *value == self).map_or("", |(word, _)| word)
    }

    /// Ignores case and surrounding spaces.
    fn from_word(text: &str) -> Result<Self, Problem> {
        let found = Self::WORDS.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim()));
        found.map(|&(_, value)| value).ok_or_else(|| {
            Problem::unknown(Self::WHAT, text, &Self::WORDS.iter().map(|&(word, _)| word).collect::<Vec<_>>())
        })
    }
}

/// Stores a type as the text that `Display` writes and `FromStr` reads.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(super) use serde_as_text;

macro_rules! words {
    ($type:ident $what:literal { $($variant:ident $word:literal),* }) => {
        impl Keyword for $type {
            const WHAT: &'static str = $what;
            const WORDS: &'static [(&'static str, Self)] = &[$(($word, Self::$variant)),*];
        }
    };
}

/// The first variant is the default.
macro_rules! keyword {
    ($type:ident $what:literal { $($variant:ident $word:literal),* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $type {
            $($variant),*
        }

        words!($type $what { $($variant $word),* });
        serde_as_text!($type);

        impl Default for $type {
            fn default() -> Self {
                Self::WORDS[0].1
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }

        impl std::str::FromStr for $type {
            type Err = Problem;

            fn from_str(text: &str) -> Result<Self, Problem> {
                Self::from_word(text)
            }
        }
    };
}

keyword!(Announce "way to announce" { Address "address", Route "route", None "none" });
keyword!(Mode "mode" { L2 "l2", Ipip "ipip", Gue "gue", Fullnat "fullnat", Nat "nat" });
keyword!(Pick "way to pick" { Hash "hash", RoundRobin "round-robin", LeastFlows "least-flows", First "first" });
keyword!(Affinity "affinity" { Flow "flow", Client "client", Packet "packet", Quic "quic" });
keyword!(Unmatched "unmatched action" { Host "host", Drop "drop", Reject "reject" });
keyword!(Tracking "kind of tracking" { Flows "flows", None "none" });
keyword!(OnDown "on_down action" { Keep "keep", Reset "reset" });
keyword!(WhenAllDown "when_all_down action" { Drop "drop", TryAll "try-all", Reject "reject" });
keyword!(SyncFlows "choice of flows to sync" { Differing "differing", All "all" });
keyword!(BackendKind "kind of backends" { Nodes "nodes", Pods "pods" });
keyword!(XdpMode "XDP mode" { Auto "auto", Native "native", Generic "generic" });

// The public type takes no conversions that name internal errors, so it is stored through `by_word`.
impl Keyword for Algorithm {
    const WHAT: &'static str = "algorithm";
    const WORDS: &'static [(&'static str, Self)] = Self::NAMED;
}

/// For `#[serde(with)]`.
pub mod by_word {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Keyword;

    pub fn serialize<K: Keyword, S: Serializer>(keyword: &K, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(keyword.word())
    }

    pub fn deserialize<'de, K: Keyword, D: Deserializer<'de>>(deserializer: D) -> Result<K, D::Error> {
        K::from_word(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

//! Checks a pool and hands it to an algorithm.

use std::num::NonZeroU16;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Error, Table, maglev, ring};

/// The key that lets nodes agree with no set-up.
pub const DEFAULT_KEY: &str = "lb";
/// Points on the ring for each unit of weight.
pub const DEFAULT_VNODES: NonZeroU16 = NonZeroU16::new(160).unwrap();
/// The most backends in one table.
pub const MAX_MEMBERS: usize = 4096;

/// How slots are shared out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// Even to within one slot; a change also moves a few slots between other backends.
    #[default]
    Maglev,
    /// A change moves only the changed backend's slots; shares are even only on average.
    Ring,
}

impl Algorithm {
    pub(crate) const NAMED: &[(&str, Self)] = &[("maglev", Self::Maglev), ("ring", Self::Ring)];
}

/// A backend, as a table builder sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    name: String,
    weight: u16,
    available: bool,
}

impl Member {
    /// `lb` names a backend by its address in canonical form. With weight 0 it gets no slots.
    pub fn new(name: impl Into<String>, weight: u16) -> Self {
        Self { name: name.into(), weight, available: true }
    }

    /// A backend that is draining or down stays in the pool, and gets no slots.
    pub fn available(self, available: bool) -> Self {
        Self { available, ..self }
    }

    fn takes_slots(&self) -> bool {
        self.available && self.weight > 0
    }
}

/// A member that takes slots.
#[derive(Clone, Copy)]
pub(super) struct Claimant {
    /// The keyed hash of its name, from which each algorithm draws what it needs.
    pub seed: u64,
    pub weight: u16,
}

/// An algorithm with its parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Builder {
    algorithm: Algorithm,
    seed: u64,
    vnodes: NonZeroU16,
}

pub(crate) fn seed_of(key: &str) -> u64 {
    xxh3_64(key.as_bytes())
}

impl Builder {
    /// With [`DEFAULT_KEY`] and [`DEFAULT_VNODES`].
    pub fn new(algorithm: Algorithm) -> Self {
        Self { algorithm, seed: seed_of(DEFAULT_KEY), vnodes: DEFAULT_VNODES }
    }

    /// The config's `hash_key`.
    pub fn key(self, key: &str) -> Self {
        Self { seed: seed_of(key), ..self }
    }

    /// Points for each unit of weight. Only [`Algorithm::Ring`] uses it.
    pub fn vnodes(self, vnodes: NonZeroU16) -> Self {
        Self { vnodes, ..self }
    }

    /// Checks that a pool with these weights is within the algorithm's limits.
    pub(crate) fn admit(&self, weights: &[u16]) -> Result<(), Error> {
        if weights.len() > MAX_MEMBERS {
            return Err(Error::TooManyMembers(weights.len()));
        }
        match self.algorithm {
            Algorithm::Maglev => Ok(()),
            Algorithm::Ring => ring::admit(weights, self.vnodes),
        }
    }

    /// What an operator should know of the algorithm with this pool.
    pub(crate) fn caveat(&self, _weights: &[u16]) -> Option<String> {
        None
    }

    /// Whether a build takes no more than a few milliseconds.
    pub(crate) fn is_quick(&self, _weights: &[u16]) -> bool {
        self.algorithm == Algorithm::Maglev
    }

    /// Builds the table. It is empty if no member is available with a positive weight.
    ///
    /// # Errors
    /// If two members have one name, or the pool exceeds a limit.
    pub fn build(&self, members: &[Member]) -> Result<Table, Error> {
        self.admit(&members.iter().map(|member| member.weight).collect::<Vec<_>>())?;
        let mut sorted: Vec<&Member> = members.iter().collect();
        sorted.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        if let Some(pair) = sorted.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(Error::Duplicate(pair[0].name.clone()));
        }
        sorted.retain(|member| member.takes_slots());
        if sorted.is_empty() {
            return Ok(Table::default());
        }
        let claimant = |member: &&Member| Claimant {
            seed: xxh3_64_with_seed(member.name.as_bytes(), self.seed),
            weight: member.weight,
        };
        let claimants: Vec<_> = sorted.iter().map(claimant).collect();
        let owners = match self.algorithm {
            Algorithm::Maglev => maglev::build(&claimants),
            Algorithm::Ring => ring::build(&claimants, self.vnodes),
        };
        Ok(Table::from_owners(sorted.into_iter().map(|member| member.name.clone()).collect(), owners))
    }
}

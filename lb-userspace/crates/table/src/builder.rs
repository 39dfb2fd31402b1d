//! Checks a pool and hands it to an algorithm.

use std::num::NonZeroU16;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::claimant::{Claimant, MAX_MEMBERS, total_weight};
use super::{Error, SLOTS, Table, anchor, jump, maglev, multi_probe, numbered, rendezvous, ring};

/// The key that lets nodes agree with no set-up.
pub const DEFAULT_KEY: &str = "lb";
/// Points on the ring for each unit of weight.
pub const DEFAULT_VNODES: NonZeroU16 = NonZeroU16::new(160).unwrap();
/// Where slots fall by chance, a share of this many comes out empty about once in 150 times.
const FEW_SLOTS: u64 = 5;

/// How slots are shared out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// Even to within one slot; a change also moves a few slots between other backends.
    #[default]
    Maglev,
    /// A change moves only the changed backend's slots; shares are even only on average.
    Ring,
    /// Moves as little as a ring and is as even as chance allows, but is the slowest to build.
    Rendezvous,
    /// As even as rendezvous and quick to build, but takes no weights and depends on the members' order.
    Jump,
    /// A ring of few points, on which no backend gets much more than its share, though some get much less.
    MultiProbe,
    /// Like [`Jump`](Self::Jump), it takes no weights and depends on the members' order.
    Anchor,
}

impl Algorithm {
    #[doc(hidden)]
    pub const NAMED: &[(&str, Self)] = &[
        ("maglev", Self::Maglev),
        ("ring", Self::Ring),
        ("rendezvous", Self::Rendezvous),
        ("jump", Self::Jump),
        ("multi-probe", Self::MultiProbe),
        ("anchor", Self::Anchor),
    ];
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

/// An algorithm with its parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Builder {
    algorithm: Algorithm,
    seed: u64,
    vnodes: NonZeroU16,
}

#[doc(hidden)]
pub fn seed_of(key: &str) -> u64 {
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
    #[doc(hidden)]
    pub fn admit(&self, weights: &[u16]) -> Result<(), Error> {
        if weights.len() > MAX_MEMBERS {
            return Err(Error::TooManyMembers(weights.len()));
        }
        match self.algorithm {
            Algorithm::Maglev | Algorithm::Rendezvous => Ok(()),
            Algorithm::Jump | Algorithm::Anchor => numbered::admit(weights),
            Algorithm::MultiProbe => multi_probe::admit(weights),
            Algorithm::Ring => ring::admit(weights, self.vnodes),
        }
    }

    /// What an operator should know of the algorithm with this pool.
    #[doc(hidden)]
    pub fn caveat(&self, weights: &[u16]) -> Option<String> {
        let (name, _) = Algorithm::NAMED.iter().find(|(_, algorithm)| *algorithm == self.algorithm)?;
        match self.algorithm {
            Algorithm::Maglev => None,
            Algorithm::Jump | Algorithm::Anchor => Some(format!(
                "algorithm \"{name}\" needs a stable order of backends, the same on every node: removing one from \
                 the middle of the list moves many slots; add and remove at the end, and drain any other"
            )),
            Algorithm::Ring | Algorithm::Rendezvous | Algorithm::MultiProbe => {
                let lightest = weights.iter().copied().filter(|&weight| weight > 0).min()?;
                let total = total_weight(weights);
                (u64::from(lightest) * (SLOTS as u64) < FEW_SLOTS * total).then(|| {
                    format!(
                        "with algorithm \"{name}\", a backend of weight {lightest} in a total of {total} may get no \
                         slot; raise its weight, or use algorithm = \"maglev\""
                    )
                })
            }
        }
    }

    /// Whether a build takes no more than about 3 ms, whichever members are available.
    #[doc(hidden)]
    pub fn is_quick(&self, weights: &[u16]) -> bool {
        match self.algorithm {
            Algorithm::Maglev => true,
            Algorithm::Ring => ring::point_count(weights, self.vnodes) <= 500_000,
            Algorithm::Rendezvous | Algorithm::Jump => weights.len() <= 8,
            Algorithm::MultiProbe | Algorithm::Anchor => weights.is_empty(),
        }
    }

    /// Builds the table. It is empty if no member is available with a positive weight.
    ///
    /// # Errors
    /// If two members have one name, or the pool exceeds a limit, or the algorithm cannot honour its weights.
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
        let places = || -> Vec<_> {
            let index = |member: &Member| sorted.binary_search_by(|it| it.name.cmp(&member.name)).ok();
            members.iter().map(|member| index(member).map(|index| index as u16)).collect()
        };
        let owners = match self.algorithm {
            Algorithm::Maglev => maglev::build(&claimants),
            Algorithm::Ring => ring::build(&claimants, self.vnodes),
            Algorithm::Rendezvous => rendezvous::build(&claimants),
            Algorithm::Jump => numbered::build(&claimants, &places(), self.seed, jump::bucket),
            Algorithm::MultiProbe => multi_probe::build(&claimants, self.seed),
            Algorithm::Anchor => numbered::build(&claimants, &places(), self.seed, anchor::bucket),
        };
        Ok(Table::from_owners(sorted.into_iter().map(|member| member.name.clone()).collect(), owners))
    }
}

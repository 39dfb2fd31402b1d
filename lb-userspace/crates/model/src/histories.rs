//! Which services lose the history of their slots, and with it the connections that only a second chance kept.

use lb_table::seed_of;
use serde::{Deserialize, Serialize};

use crate::config::{self, Affinity, Config, ServiceName, Vip};
use crate::versioned::{Stored, Versioned};

/// What the slots' histories depend on. It is stored, so that a restart can warn as a reload does.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Histories {
    /// A digest of `hash_key`, which may be a secret.
    key_digest: u64,
    /// Empty if none has a second chance.
    services: Vec<Slots>,
}

impl Versioned for Histories {
    const VERSION: u64 = 1;
}

impl Stored for Histories {
    const FILE: &str = "histories.json";
    const WITHOUT: &str = "with no warning of lost histories";
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Slots {
    name: ServiceName,
    vips: Vec<Vip>,
    affinity: Affinity,
    second_chance: bool,
}

fn key_digest(config: &Config) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&seed_of(&config.hash_key).to_le_bytes()) >> 32
}

impl Histories {
    pub fn of(config: &Config) -> Self {
        if !config.services.iter().any(|it| it.second_chance) {
            return Self::default();
        }
        let services = config.services.iter().map(|it| Slots {
            name: it.name.clone(),
            vips: it.vips.clone(),
            affinity: it.affinity,
            second_chance: it.second_chance,
        });
        Self { key_digest: key_digest(config), services: services.collect() }
    }

    /// The services with a second chance whose flows fall in other slots now, or came from another service.
    pub fn lost_under<'a>(&self, after: &'a Config) -> impl Iterator<Item = &'a ServiceName> {
        let old: Vec<_> = self.services.iter().map(|it| (&it.name, &*it.vips)).collect();
        let is_rekeyed = self.key_digest != key_digest(after);
        let pairs = after.services.iter().zip(config::predecessors(&old, &after.services));
        let forgetful = pairs.filter(move |(new, predecessor)| {
            let mut sources = self.services.iter().enumerate().filter(|(_, it)| it.second_chance);
            new.second_chance
                && sources.any(|(index, old)| {
                    let is_kept = *predecessor == Some(index) && old.affinity == new.affinity && !is_rekeyed;
                    !is_kept && old.vips.iter().any(|vip| new.vips.contains(vip))
                })
        });
        forgetful.map(|(service, _)| &service.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_of_version_1_tells_a_new_key_from_the_same() {
        let bytes = include_bytes!("../../../../tests/fixtures/histories/1/histories.json");
        let stored: Histories = crate::versioned::decode(bytes, "", "").unwrap();
        let text = "[[service]]\nname = 'web'\nvip = '203.0.113.10:80'\nmode = 'gue'\nsecond_chance = true";
        let same = config::parse(text, "test.toml".as_ref()).unwrap();
        assert_eq!((stored.key_digest, stored.lost_under(&same).count()), (key_digest(&same), 0));
        assert_eq!(stored.lost_under(&Config { hash_key: "new".into(), ..same }).count(), 1);
    }
}

//! The services that all nodes serve.

use std::fmt::Write;
use std::path::Path;
use std::time::SystemTime;

use rustc_hash::FxHashMap;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;

use super::lineage::{Ancestry, Conflict, Lineage, Version};
use super::past::Pasts;
use crate::config::{self, BackendAddress, Config, ServiceName};
use crate::overrides::Overrides;
use crate::plan::Pools;
use crate::problem::Problem;
use crate::time::Now;
use crate::versioned::{self, Stored, Versioned};

const EVICTIONS_KEPT: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Changes {
    commands: Overrides,
    /// Backends that were removed by force, and so are not left to finish their flows.
    evicted: Vec<(ServiceName, BackendAddress)>,
    pasts: Pasts,
}

impl Versioned for Changes {
    const VERSION: u64 = Overrides::VERSION;
    const OLDEST_VERSION: u64 = 1;

    fn version(&self) -> u64 {
        self.commands.version()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shared {
    /// At which each of the two keys last changed; 0 for one that is missing.
    revisions: [i64; 2],
    /// None if the key is missing.
    #[serde(deserialize_with = "unless_empty")]
    config: Option<String>,
    changes: Changes,
    /// Version 1 lacks it.
    #[serde(default)]
    lineage: Lineage,
}

impl Versioned for Shared {
    const VERSION: u64 = 2;
    const OLDEST_VERSION: u64 = 1;
}

/// Version 1 has an empty string for a missing key.
fn unless_empty<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(Option::<String>::deserialize(from)?.filter(|text| !text.is_empty()))
}

impl Stored for Shared {
    const FILE: &str = "fleet.json";
    const WITHOUT: &str = "from etcd alone";
}

/// The value of one of etcd's keys, and the revision at which it last changed.
pub struct KeyValue {
    pub key: String,
    pub value: Vec<u8>,
    pub revision: i64,
}

/// The values to store in etcd's keys.
pub struct Encoded {
    /// None if it stays as it is.
    pub config: Option<String>,
    pub changes: String,
    pub lineage: String,
}

/// The keys that `config` sets and that each node takes from its own file.
pub fn unshared_keys(config: &Config) -> Vec<&'static str> {
    let defaults = Config::default();
    let keys = [
        ("interfaces", config.interfaces != defaults.interfaces),
        ("announce", config.announce != defaults.announce),
        ("route_table", config.route_table != defaults.route_table),
        ("max_flows", config.capacity.max_flows != defaults.capacity.max_flows),
        ("max_nat_flows", config.capacity.max_nat_flows != defaults.capacity.max_nat_flows),
        ("max_services", config.capacity.max_services != defaults.capacity.max_services),
        ("nat_sources", config.nat.sources != defaults.nat.sources),
        ("peers", config.peers != defaults.peers),
        ("sync_key_file", config.sync.is_some()),
        ("deny_file", config.denied.file.is_some()),
        ("unmatched", config.unmatched != defaults.unmatched),
        ("kubernetes", config.kubernetes.is_some()),
        ("nat_ports", config.nat.ports != defaults.nat.ports),
    ];
    keys.into_iter().filter_map(|(key, is_set)| is_set.then_some(key)).collect()
}

fn key_line(config: &Config) -> String {
    format!("hash_key = {}\n", config::quoted(&config.hash_key))
}

fn sets_hash_key(text: &str) -> bool {
    #[derive(Deserialize)]
    struct Keys {
        hash_key: Option<IgnoredAny>,
    }
    toml::from_str(text).is_ok_and(|keys: Keys| keys.hash_key.is_some())
}

impl Shared {
    pub fn decode(
        config: Option<KeyValue>,
        changes: Option<KeyValue>,
        lineage: Option<KeyValue>,
    ) -> Result<Self, Problem> {
        let mut shared = Self::default();
        if let Some(KeyValue { value, revision, .. }) = config {
            (shared.config, shared.revisions[0]) = (Some(String::from_utf8_lossy(&value).into()), revision);
        }
        if let Some(KeyValue { key, value, revision }) = changes {
            let remedy = "delete that key, and run `lb config recover --keep node` on a node";
            shared.changes = versioned::decode(&value, &format!("etcd's key {key}"), remedy)?;
            shared.revisions[1] = revision;
        }
        // A lineage that has outlived both other keys would make new pools pass for a continuation of the lost ones.
        if let Some(KeyValue { key, value, revision }) = lineage
            && !shared.is_void()
        {
            // Without it the revisions still decide, and the next write starts a new one.
            shared.lineage = versioned::decode(&value, &key, "").unwrap_or_default();
            shared.lineage.stored_at(revision);
        }
        Ok(shared)
    }

    /// Records that these pools replace `read`, and gives the values to store.
    pub fn replace(&mut self, read: &Self, now: SystemTime) -> Encoded {
        // No node can have served pools without a config, and putting one back loses no change.
        if !read.lacks_config() {
            self.lineage.replace(read.version(), now);
        }
        Encoded {
            config: if self.changes_config_of(read) { self.config.clone() } else { None },
            changes: versioned::encode(&self.changes).to_string(),
            lineage: versioned::encode(&self.lineage).to_string(),
        }
    }

    /// These pools, once etcd has stored them in place of `read`.
    pub fn stored_at(mut self, read: &Self, revision: i64) -> Self {
        self.revisions = [if self.changes_config_of(read) { revision } else { read.revisions[0] }, revision];
        self.lineage.stored_at(revision);
        self
    }

    fn changes_config_of(&self, read: &Self) -> bool {
        read.revisions[0] == 0 || self.config != read.config
    }

    /// Those of the config's key and of the changes' key.
    pub fn revisions(&self) -> [i64; 2] {
        self.revisions
    }

    pub fn revision(&self) -> i64 {
        self.revisions[0].max(self.revisions[1])
    }

    /// Whether nothing has been stored.
    pub fn is_void(&self) -> bool {
        self.revision() == 0
    }

    /// Nodes of different releases must agree on the digest, so it is always that of version 1 of `fleet.json`.
    fn version(&self) -> Version {
        let config = self.config.as_deref().unwrap_or_default();
        let stored =
            json!({ "revisions": self.revisions, "config": config, "changes": self.changes, "version": 1 });
        Version {
            revision: self.revision(),
            digest: xxhash_rust::xxh3::xxh3_64(stored.to_string().as_bytes()),
        }
    }

    /// Why a node that serves these pools must not take those that it has `read`.
    ///
    /// Where the lineage cannot tell, the node follows, unless it `is_in_conflict` from an earlier read.
    pub fn conflict_with(&self, read: &Self, is_in_conflict: bool) -> Option<Conflict> {
        // A push replaces the config in any case, so after one only the overrides are at stake.
        let is_config_safe = self.has_config_of(read) || read.lineage.is_pushed_after_loss_of(&self.lineage);
        if self.is_void() || is_config_safe && self.overrides() == read.overrides() {
            return None;
        }
        match read.lineage.ancestry(read.revision(), self.version()) {
            Ancestry::Conflicts(conflict) => Some(conflict),
            Ancestry::Unknown if is_in_conflict || read.lineage.is_unrelated_to(&self.lineage) => {
                Some(Conflict::Diverged)
            }
            Ancestry::Unknown | Ancestry::Continues => None,
        }
    }

    /// These pools, to be stored in place of `read`, so that the nodes that serve `lost` follow.
    pub fn superseding(&self, read: &Self, lost: &Self) -> Self {
        let mut lineage = read.lineage.clone();
        lineage.supersede(lost.version(), &lost.lineage);
        // Other nodes may have a newer config than this node's copy.
        lineage.has_pushed_config &= self.has_config_of(read);
        Self { revisions: read.revisions, lineage, ..self.clone() }
    }

    /// Whether someone has deleted the config key alone. lb itself never stores changes without a config.
    fn lacks_config(&self) -> bool {
        self.config.is_none() && !self.is_void()
    }

    pub fn has_config_of(&self, other: &Self) -> bool {
        self.config == other.config && self.lacks_config() == other.lacks_config()
    }

    /// Only its services, its `hash_key` and its `deny` count.
    pub fn file(&self) -> Result<Config, Problem> {
        let damaged = |error| {
            Problem::new(error)
                .because("applying it would remove every service from every node")
                .help("store the services again with `lb config push FILE`")
        };
        let Some(text) = &self.config else {
            return if self.is_void() {
                Ok(Config::default())
            } else {
                Err(damaged("etcd's config is missing"))
            };
        };
        let file = config::parse(text, Path::new("etcd's config"))?;
        // What lb stores has services, or at least the hash_key.
        if file.services.is_empty() && !sets_hash_key(text) {
            return Err(damaged("etcd's config is blank"));
        }
        Ok(file)
    }

    pub fn overrides(&self) -> &Overrides {
        &self.changes.commands
    }

    pub fn in_force(&self) -> Result<Config, Problem> {
        let (file, mut overrides) = (self.file()?, self.overrides().clone());
        overrides.rebase(&file);
        Ok(overrides.apply(&file))
    }

    /// Gives the pools the fleet's record of their earlier members, and drops the backends that were removed by force.
    pub fn apply_history(&self, pools: &mut Pools, hash_key: &str, now: Now) {
        self.changes.pasts.apply_to(pools, hash_key, now);
        self.changes.evicted.iter().for_each(|(service, backend)| pools.evict(service, *backend));
    }

    /// With other overrides, by which the config in force goes from `before` to `after`.
    pub fn changed(
        &self,
        commands: Overrides,
        (before, after): (&Config, &Config),
        evicted: &[(ServiceName, BackendAddress)],
        now: Now,
    ) -> Self {
        let successors = after.succession(before);
        let new_names: FxHashMap<_, _> = successors
            .filter_map(|(service, index)| Some((&before.services[index?].name, &service.name)))
            .collect();
        let renamed = |(name, backend): &(ServiceName, BackendAddress)| {
            Some(((*new_names.get(name)?).clone(), *backend))
        };
        let earlier: Vec<_> = self.changes.evicted.iter().filter_map(renamed).collect();
        let earlier = earlier.iter().filter(|it| !evicted.contains(it));
        let is_out = |(name, backend): &&(ServiceName, BackendAddress)| {
            after.service(name).is_some_and(|service| service.backend(*backend).is_none())
        };
        let mut evicted: Vec<_> = earlier.chain(evicted).filter(is_out).cloned().collect();
        evicted.drain(..evicted.len().saturating_sub(EVICTIONS_KEPT));
        let changes = Changes { commands, evicted, pasts: self.changes.pasts.extended(before, after, now) };
        // A command that changes nothing must not create a fleet with no services in an empty etcd.
        if changes == self.changes {
            return self.clone();
        }
        let config = Some(self.config.clone().unwrap_or_else(|| key_line(after)));
        Self { revisions: self.revisions, config, changes, lineage: self.lineage.clone() }
    }

    /// With the services of `file`. `reset` drops the overrides, except drains.
    pub fn pushed(&self, file: &Config, reset: bool, now: Now) -> Result<Self, Problem> {
        let mut overrides = self.overrides().clone();
        if reset {
            overrides.reset();
        }
        overrides.end_expired_denials(now.unix_seconds());
        overrides.rebase(file);
        let after = overrides.apply(file);
        after.validate().map_err(Overrides::clash)?;
        let mut config = key_line(file) + &config::deny_line(file);
        if file.services.len() > Config::default().capacity.max_services.into() {
            writeln!(config, "max_services = {}", file.capacity.max_services).ok();
        }
        config.extend(file.services.iter().map(|service| format!("\n{service}")));
        // A push must be able to replace a config that is damaged.
        let before = self.in_force().unwrap_or_default();
        let mut pushed =
            Self { config: Some(config), ..self.changed(overrides, (&before, &after), &[], now) };
        // A push that changes nothing is not stored.
        pushed.lineage.has_pushed_config |= self.is_void() || !pushed.has_config_of(self);
        Ok(pushed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn released() -> Shared {
        versioned::decode(include_bytes!("../../../../../tests/fixtures/fleet/1/fleet.json"), "", "").unwrap()
    }

    /// If this changed, upgraded nodes would take the others' writes for a conflict.
    #[test]
    fn the_digest_of_stored_pools_stays_the_same() {
        assert_eq!(released().version().digest, 11_736_450_917_328_853_913);
    }

    #[test]
    fn a_lower_revision_conflicts_only_if_it_holds_other_pools() {
        let ours = released();
        let same = Shared { revisions: [1, 1], ..ours.clone() };
        assert_eq!(ours.conflict_with(&same, false), None);
        let other = Shared { changes: Changes::default(), ..same };
        assert_eq!(ours.conflict_with(&other, false), Some(Conflict::Older));
        assert_eq!(ours.conflict_with(&other.superseding(&other, &ours), true), None);
    }

    #[test]
    fn a_write_by_an_older_lb_does_not_end_a_conflict() {
        let ours = released();
        let later = Shared { revisions: [1, 1000], changes: Changes::default(), ..ours.clone() };
        assert_eq!(ours.conflict_with(&later, false), None);
        assert_eq!(ours.conflict_with(&later, true), Some(Conflict::Diverged));
    }
}

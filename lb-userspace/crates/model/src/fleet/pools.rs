//! The services that all nodes serve.

use std::fmt::Write;
use std::path::Path;
use std::time::SystemTime;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::lineage::{Conflict, Descent, Lineage, Stamp};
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
    const VERSION: u64 = 1;
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shared {
    /// At which each of the two keys last changed; 0 for one that is missing.
    revisions: [i64; 2],
    config: String,
    changes: Changes,
    #[serde(skip)]
    lineage: Lineage,
}

impl Versioned for Shared {
    const VERSION: u64 = 1;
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
        ("nat_ports", config.nat.ports != defaults.nat.ports),
    ];
    keys.into_iter().filter_map(|(key, is_set)| is_set.then_some(key)).collect()
}

fn key_line(config: &Config) -> String {
    format!("hash_key = {}\n", config::quoted(&config.hash_key))
}

impl Shared {
    pub fn decode(
        config: Option<KeyValue>,
        changes: Option<KeyValue>,
        lineage: Option<KeyValue>,
    ) -> Result<Self, Problem> {
        let mut shared = Self::default();
        if let Some(KeyValue { value, revision, .. }) = config {
            (shared.config, shared.revisions[0]) = (String::from_utf8_lossy(&value).into(), revision);
        }
        if let Some(KeyValue { key, value, revision }) = changes {
            let remedy = "delete that key, and run `lb config recover --keep node` on a node";
            shared.changes = versioned::decode(&value, &format!("etcd's key {key}"), remedy)?;
            shared.revisions[1] = revision;
        }
        if let Some(KeyValue { key, value, revision }) = lineage {
            // Without it the revisions still decide, and the next write starts a new one.
            shared.lineage = versioned::decode(&value, &key, "").unwrap_or_default();
            shared.lineage.stored_at(revision);
        }
        // The two are first stored together, so changes alone are what a slip with etcdctl has left.
        if shared.lacks_config() {
            shared.config = "the key is missing".into();
        }
        Ok(shared)
    }

    /// Records that these pools replace `read`, and gives the values to store.
    pub fn replace(&mut self, read: &Self, now: SystemTime) -> Encoded {
        // No node can have served pools without a config, and putting one back loses no change.
        if !read.lacks_config() {
            self.lineage.replace(read.stamp(), now);
        }
        Encoded {
            config: if self.changes_config_of(read) { Some(self.config.clone()) } else { None },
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

    /// Nodes of different releases must agree on the digest.
    fn stamp(&self) -> Stamp {
        let digest = xxhash_rust::xxh3::xxh3_64(versioned::encode(self).to_string().as_bytes());
        Stamp { revision: self.revision(), digest }
    }

    /// Why a node that serves these pools must not take those that it has `read`. If it `is_in_conflict` already,
    /// only proof ends that.
    pub fn conflict_with(&self, read: &Self, is_in_conflict: bool) -> Option<Conflict> {
        let is_pushed_anew = read.lineage.is_founded_after(&self.lineage);
        let loses_nothing =
            self.overrides() == read.overrides() && (self.has_config_of(read) || is_pushed_anew);
        if self.is_void() || loses_nothing {
            return None;
        }
        match read.lineage.descent(read.revision(), self.stamp()) {
            Descent::Conflicts(conflict) => Some(conflict),
            Descent::Unknown if is_in_conflict => Some(Conflict::Diverged),
            Descent::Unknown | Descent::Continues => None,
        }
    }

    /// These pools, to be stored in place of `read`, so that the nodes that serve `lost` follow.
    pub fn overruling(&self, read: &Self, lost: &Self) -> Self {
        let mut lineage = read.lineage.clone();
        lineage.overrule(lost.stamp(), &lost.lineage);
        Self { revisions: read.revisions, lineage, ..self.clone() }
    }

    /// Whether the config key alone has been deleted.
    fn lacks_config(&self) -> bool {
        self.revisions[0] == 0 && self.revisions[1] != 0
    }

    pub fn has_config_of(&self, other: &Self) -> bool {
        self.config == other.config
    }

    /// Only its services and its `hash_key` count.
    pub fn file(&self) -> Result<Config, Problem> {
        let file = config::parse(&self.config, Path::new("etcd's config"))?;
        // What lb stores has services, or at least the hash_key.
        if self.revisions[0] != 0 && file.services.is_empty() && !self.config.starts_with("hash_key") {
            return Err(Problem::new("etcd's config is blank")
                .because("applying it would remove every service from every node")
                .help("store the services again with `lb config push FILE`"));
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
    pub fn tell(&self, pools: &mut Pools, hash_key: &str, now: Now) {
        self.changes.pasts.tell(pools, hash_key, now);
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
        let config = if self.config.is_empty() { key_line(after) } else { self.config.clone() };
        Self { revisions: self.revisions, config, changes, lineage: self.lineage.clone() }
    }

    /// With the services of `file`. `reset` drops the overrides, except drains.
    pub fn pushed(&self, file: &Config, reset: bool, now: Now) -> Result<Self, Problem> {
        let mut overrides = self.overrides().clone();
        if reset {
            overrides.reset();
        }
        overrides.rebase(file);
        let after = overrides.apply(file);
        after.validate().map_err(Overrides::clash)?;
        let mut config = key_line(file);
        if file.services.len() > Config::default().capacity.max_services.into() {
            writeln!(config, "max_services = {}", file.capacity.max_services).ok();
        }
        config.extend(file.services.iter().map(|service| format!("\n{service}")));
        // A push must be able to replace a config that is damaged.
        let before = self.in_force().unwrap_or_default();
        Ok(Self { config, ..self.changed(overrides, (&before, &after), &[], now) })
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
        assert_eq!(released().stamp().digest, 11_736_450_917_328_853_913);
    }

    #[test]
    fn a_lower_revision_conflicts_only_if_it_holds_other_pools() {
        let ours = released();
        let same = Shared { revisions: [1, 1], ..ours.clone() };
        assert_eq!(ours.conflict_with(&same, false), None);
        let other = Shared { changes: Changes::default(), ..same };
        assert_eq!(ours.conflict_with(&other, false), Some(Conflict::Older));
        assert_eq!(ours.conflict_with(&other.overruling(&other, &ours), true), None);
    }

    #[test]
    fn a_write_by_an_older_lb_does_not_end_a_conflict() {
        let ours = released();
        let later = Shared { revisions: [1, 1000], changes: Changes::default(), ..ours.clone() };
        assert_eq!(ours.conflict_with(&later, false), None);
        assert_eq!(ours.conflict_with(&later, true), Some(Conflict::Diverged));
    }
}

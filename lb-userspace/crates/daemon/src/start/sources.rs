//! Records where a daemon takes its config and its services from, so that the next start can tell if it has other sources.

use lb_model::versioned::{Stored, Versioned};
use lb_sources::store::Store;
use serde::{Deserialize, Serialize};

use crate::options::Options;
use crate::source::Source;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sources {
    pub config: ConfigSource,
    /// Whether the services come from etcd.
    pub etcd: bool,
    /// Version 1 lacks it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub kubernetes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConfigSource {
    /// `--config`.
    File,
    /// `--vip`.
    Flags,
    /// Neither.
    Defaults,
}

impl Versioned for Sources {
    const VERSION: u64 = 2;
    const OLDEST_VERSION: u64 = 1;

    fn version(&self) -> u64 {
        if self.kubernetes { 2 } else { 1 }
    }
}

impl Stored for Sources {
    const FILE: &str = "source.json";
    const WITHOUT: &str = "with fewer checks for a forgotten --config, --etcd or --kubernetes";
}

impl Sources {
    pub fn of(options: &Options) -> Self {
        let config = match &options.source {
            Source::File(..) => ConfigSource::File,
            Source::Flags(config) if config.services.is_empty() => ConfigSource::Defaults,
            Source::Flags(_) => ConfigSource::Flags,
        };
        Self { config, etcd: options.follower.is_some(), kubernetes: options.cluster.is_some() }
    }

    /// A full disk must not stop a start, and no record is better than an outdated one.
    pub fn save(&self, store: &Store, last: Option<&Self>) {
        if last != Some(self) && store.write(self).is_err() {
            tracing::warn!("cannot write {} in the state directory", Self::FILE);
            store.remove::<Self>();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_of_version_1_opens() {
        let bytes = include_bytes!("../../../../../tests/fixtures/source/1/source.json");
        let wanted = Sources { config: ConfigSource::File, etcd: true, kubernetes: false };
        assert_eq!(wanted.version(), 1);
        assert_eq!(lb_model::versioned::decode(bytes, "", ""), Ok(wanted));
    }

    #[test]
    fn the_stored_form_of_version_2_opens() {
        let bytes = include_bytes!("../../../../../tests/fixtures/source/2/source.json");
        let wanted = Sources { config: ConfigSource::File, etcd: false, kubernetes: true };
        assert_eq!(lb_model::versioned::decode(bytes, "", ""), Ok(wanted));
    }
}

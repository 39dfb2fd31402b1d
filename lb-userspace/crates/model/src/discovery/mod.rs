//! Joins a config with what DNS and Kubernetes have said. Uses `config` and `kubernetes`.

mod dns;
mod screening;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use self::dns::{DnsPools, Target, backends_of};
pub use self::screening::with_cluster;
use crate::config::Config;
use crate::kubernetes::{self, Cluster, Flaws, Forms, HostRefusals};
use crate::overrides::Overrides;
use crate::problem::{Kind, Problem};

/// The last good answers.
#[derive(Clone, Default)]
pub struct Found {
    pub dns: Arc<DnsPools>,
    /// Only with `--kubernetes`.
    pub cluster: Option<Arc<Cluster>>,
    pub host_refusals: Arc<HostRefusals>,
    /// What the cluster's Services were last made into.
    pub forms: Arc<Forms>,
    /// The config that all this was last joined with.
    pub listed: Arc<Config>,
}

/// What a config in force was made from, apart from the overrides.
pub struct Base {
    /// As a file, flags or etcd have it.
    pub listed: Arc<Config>,
    pub found: Found,
    /// Why Services of the cluster are not served as they ask.
    pub flaws: Flaws,
}

impl Base {
    /// Also gives the config with all that was found.
    pub fn resolve(
        listed: Arc<Config>,
        found: &Found,
        overrides: &Overrides,
    ) -> Result<(Self, Arc<Config>), Problem> {
        let dns = if Arc::ptr_eq(&listed, &found.listed) {
            Arc::clone(&found.dns)
        } else {
            found.dns.under(&found.listed, &listed)
        };
        let mut found = Found { dns, listed: Arc::clone(&listed), ..found.clone() };
        let (mut file, mut flaws) = (Arc::clone(&listed), Flaws::new());
        if !found.dns.is_empty() {
            found.dns.add_backends(Arc::make_mut(&mut file));
        }
        match (&listed.kubernetes, &found.cluster) {
            (Some(settings), Some(cluster)) => {
                let served = kubernetes::translate(
                    cluster,
                    settings,
                    &overrides.apply(&file),
                    (&found.forms, &found.host_refusals),
                );
                Arc::make_mut(&mut file).services.extend(served.services);
                (flaws, found.forms) = (served.flaws, Arc::new(served.forms));
            }
            (None, None) => {}
            (Some(_), None) => {
                return Err(Problem::new(
                    "the config has a kubernetes table, and lb runs without --kubernetes",
                )
                .help("start it with `lb run --kubernetes`, or remove the table")
                .kind(Kind::Usage));
            }
            (None, Some(_)) => return Err(kubernetes::no_pool()),
        }
        Ok((Self { listed, found, flaws }, file))
    }
}

//! The earlier pools of each service with a second chance, from which a node that joins learns its slots' history.

use std::num::NonZeroU16;
use std::sync::Arc;

use lb_table::Algorithm;
use serde::{Deserialize, Serialize};

use crate::config::{Backend, BackendAddress, Config, Service, ServiceName, Weight, by_word};
use crate::plan::{Past, Pools, Recipe};
use crate::time::Now;

const POOLS_KEPT: usize = 16;
/// In all earlier pools together, which keeps them within etcd's limit on a request.
const BACKENDS_KEPT: usize = 15_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pasts(Vec<ServicePast>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ServicePast {
    service: ServiceName,
    /// The number of its present pool. The earlier ones have the numbers right before it.
    serial: u64,
    /// Oldest first.
    earlier: Vec<EarlierPool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct EarlierPool {
    /// In seconds since 1970.
    ended: u64,
    #[serde(with = "by_word")]
    algorithm: Algorithm,
    vnodes: Option<NonZeroU16>,
    /// Each with its weight, and whether it was drained or a backup.
    backends: Vec<(BackendAddress, Weight, bool)>,
}

impl EarlierPool {
    fn of(service: &Service, ended: u64) -> Self {
        let backends =
            service.backends.iter().map(|it| (it.address, it.weight, it.drain || it.backup)).collect();
        Self { ended, algorithm: service.algorithm, vnodes: service.vnodes, backends }
    }

    fn backends(&self) -> impl Iterator<Item = Backend> {
        self.backends.iter().map(|&(address, weight, drain)| Backend {
            weight,
            drain,
            ..Backend::new(address)
        })
    }
}

impl Pasts {
    /// After the config in force has gone from `before` to `after`.
    pub fn extended(&self, before: &Config, after: &Config, now: Now) -> Self {
        let pairs = after.succession(before);
        let extend = |(service, index): (&Service, Option<usize>)| {
            let before = index.map(|index| &before.services[index]);
            let known = self.0.iter().find(|it| Some(&it.service) == before.map(|it| &it.name));
            let (serial, earlier) = known.map_or((1, Vec::new()), |it| (it.serial, it.earlier.clone()));
            let mut past = ServicePast { service: service.name.clone(), serial, earlier };
            if let Some(before) = before.filter(|it| EarlierPool::of(it, 0) != EarlierPool::of(service, 0)) {
                past.earlier.push(EarlierPool::of(before, now.unix_seconds()));
                past.earlier.drain(..past.earlier.len().saturating_sub(POOLS_KEPT));
                past.serial += 1;
            }
            past
        };
        let mut pasts: Vec<_> = pairs.filter(|(service, _)| service.second_chance).map(extend).collect();
        while pasts.iter().flat_map(|it| &it.earlier).map(|it| it.backends.len()).sum::<usize>()
            > BACKENDS_KEPT
        {
            let oldest =
                pasts.iter_mut().filter(|it| !it.earlier.is_empty()).min_by_key(|it| it.earlier[0].ended);
            oldest.map(|it| it.earlier.remove(0));
        }
        Self(pasts)
    }

    /// Gives the pools their pasts, and the backends that were deleted too recently to have gone.
    pub fn apply_to(&self, pools: &mut Pools, hash_key: &str, now: Now) {
        for past in &self.0 {
            let Some(pool) = pools.change(|it| it.service.name == past.service).next() else {
                continue;
            };
            let service = Arc::clone(&pool.service);
            let recipe = |it: &EarlierPool| {
                let bare = Service::new(service.name.clone(), Vec::new());
                let earlier = Service {
                    algorithm: it.algorithm,
                    vnodes: it.vnodes,
                    backends: it.backends().collect(),
                    ..bare
                };
                Recipe::as_configured(&earlier, hash_key)
            };
            let first = past.serial.saturating_sub(past.earlier.len() as u64);
            pool.past = Arc::new(Past {
                serial: past.serial,
                earlier: (first..).zip(past.earlier.iter().map(recipe)).collect(),
            });
            let recent = past
                .earlier
                .iter()
                .filter(|it| now.unix_seconds().saturating_sub(it.ended) < service.linger().as_secs());
            recent.flat_map(EarlierPool::backends).for_each(|backend| pool.add_leaving(backend, now.instant));
        }
    }
}

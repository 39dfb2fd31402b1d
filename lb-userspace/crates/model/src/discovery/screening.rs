//! Finds the Services that a host cannot serve, so that they hold up no other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Found;
use crate::config::{Config, ObjectKey, Service};
use crate::desired::Desired;
use crate::kubernetes::{Cluster, HostRefusals};
use crate::problem::Problem;

type ByOrigin<'a> = BTreeMap<&'a ObjectKey, Vec<Service>>;

fn by_origin(config: &Config) -> ByOrigin<'_> {
    let mut all = ByOrigin::new();
    for service in &config.services {
        if let Some(origin) = &service.origin {
            all.entry(origin).or_default().push(service.clone());
        }
    }
    all
}

/// `desired` at another state of its cluster. `served` is the config that the host has now, and `admit` tells whether it
/// could take another. That is slow, so a Service that was refused is tried again only if it has changed, or with `retry`.
pub fn with_cluster(
    desired: &Desired,
    (cluster, retry): (Arc<Cluster>, bool),
    served: &Config,
    mut admit: impl FnMut(&Config) -> Result<(), Problem>,
) -> Result<Desired, Problem> {
    let found = desired.found();
    let asks = |cluster: &Cluster, key: &ObjectKey| {
        let service = &cluster.services.iter().find(|it| it.service.key == *key)?.service;
        Some((service.ingress.clone(), service.annotations.clone()))
    };
    let mut refusals = HostRefusals::clone(&found.host_refusals);
    refusals.retain(|key, _| {
        !retry && found.cluster.as_ref().is_some_and(|it| asks(it, key) == asks(&cluster, key))
    });
    // A config that was never served, as at a start, has no form to fall back on.
    let forms = if served.kubernetes.is_some() { Arc::clone(&found.forms) } else { Arc::default() };
    let at = |refusals: &HostRefusals| {
        let host_refusals = Arc::new(refusals.clone());
        desired.with_found(&Found {
            cluster: Some(Arc::clone(&cluster)),
            host_refusals,
            forms: Arc::clone(&forms),
            ..found.clone()
        })
    };
    let next = at(&refusals)?;
    if admit(&next.config).is_ok() {
        return Ok(next);
    }
    let (old, new) = (by_origin(served), by_origin(&next.file));
    let changed: Vec<_> = new.keys().copied().filter(|key| old.get(key) != new.get(key)).collect();
    let mut try_only = |keys: &[&ObjectKey]| {
        let (keys, mut config): (BTreeSet<_>, _) = (keys.iter().collect(), Config::clone(&next.config));
        config.services.retain(|it| it.origin.is_none());
        let version = |key| if keys.contains(&key) { new.get(key) } else { old.get(key) };
        config.services.extend(new.keys().filter_map(version).flatten().cloned());
        admit(&config)
    };
    // If it fails with no change at all, no Service is to blame.
    try_only(&[])?;
    let mut suspects = vec![&changed[..]];
    while let Some(keys) = suspects.pop() {
        match (try_only(keys), keys) {
            (Ok(()), _) | (_, []) => {}
            (Err(problem), &[key]) => {
                refusals.insert(key.clone(), problem);
            }
            (Err(_), _) => suspects.extend(<[_; 2]>::from(keys.split_at(keys.len() / 2))),
        }
    }
    at(&refusals)
}

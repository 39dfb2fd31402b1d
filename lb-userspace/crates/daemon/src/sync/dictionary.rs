//! What a peer's backend ids stand for, there and here.

use std::collections::BTreeSet;
use std::sync::Arc;

use lb_common::backend::MAX_BACKENDS;
use lb_dataplane::sync::LocalBackend;
use lb_model::config::{BackendAddress, ServiceName};
use rustc_hash::FxHashMap;

use super::node::Services;

pub struct Dictionary {
    /// Both are indexed by the peer's id.
    theirs: Vec<Option<(ServiceName, BackendAddress)>>,
    ours: Vec<Option<LocalBackend>>,
    /// This node's, as `ours` has them.
    services: Services,
    /// The ids whose records have been dropped since the last snapshot began.
    missed: BTreeSet<u16>,
}

impl Dictionary {
    pub fn new(services: Services) -> Self {
        Self {
            theirs: vec![None; MAX_BACKENDS],
            ours: vec![None; MAX_BACKENDS],
            services,
            missed: BTreeSet::new(),
        }
    }

    pub fn get(&self, id: u16) -> Option<LocalBackend> {
        self.ours[usize::from(id)]
    }

    pub fn define(&mut self, service: &ServiceName, backends: &[(u16, BackendAddress)]) {
        let ours = local_backends(&self.services, service);
        for &(id, address) in backends {
            self.theirs[usize::from(id)] = Some((service.clone(), address));
            self.ours[usize::from(id)] = ours.get(&address).copied();
        }
    }

    /// Returns whether records that were dropped could be kept now.
    pub fn follow(&mut self, services: &Services) -> bool {
        if Arc::ptr_eq(&self.services, services) {
            return false;
        }
        let before = std::mem::replace(&mut self.services, Arc::clone(services));
        let mut by_service = FxHashMap::default();
        for (theirs, ours) in self.theirs.iter().zip(&mut self.ours) {
            *ours = theirs.as_ref().and_then(|(service, address)| {
                by_service
                    .entry(service)
                    .or_insert_with(|| local_backends(services, service))
                    .get(address)
                    .copied()
            });
        }
        self.missed.iter().any(|&id| {
            let has_changed = |(service, _): &(ServiceName, _)| before.get(service) != services.get(service);
            self.get(id).is_some() && self.theirs[usize::from(id)].as_ref().is_some_and(has_changed)
        })
    }

    /// Notes that a record of this id was dropped. The first time, it returns the backend if its service here lacks that.
    pub fn miss(&mut self, id: u16) -> Option<(ServiceName, BackendAddress)> {
        let is_lacked = self.missed.insert(id) && self.get(id).is_none();
        self.theirs[usize::from(id)]
            .clone()
            .filter(|(service, _)| is_lacked && self.services.contains_key(service))
    }

    pub fn forget_misses(&mut self) {
        self.missed.clear();
    }
}

fn local_backends(services: &Services, name: &ServiceName) -> FxHashMap<BackendAddress, LocalBackend> {
    let Some(service) = services.get(name) else { return FxHashMap::default() };
    service
        .backends
        .iter()
        .map(|&(id, address)| (address, LocalBackend { service: service.id, id, address }))
        .collect()
}

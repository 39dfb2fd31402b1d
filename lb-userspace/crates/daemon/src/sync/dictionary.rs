//! What a peer's backend ids stand for, there and here.

use std::collections::BTreeSet;
use std::sync::Arc;

use lb_common::backend::MAX_BACKENDS;
use lb_dataplane::sync::LocalBackend;
use lb_model::config::{BackendAddress, ServiceName};
use rustc_hash::FxHashMap;

use super::peer::Services;

pub struct Dictionary {
    /// Both are indexed by the peer's id.
    theirs: Vec<Option<(ServiceName, BackendAddress)>>,
    ours: Vec<Option<LocalBackend>>,
    /// This node's, as `ours` has them.
    services: Services,
    /// The ids whose records have been dropped since the last snapshot began.
    missed: BTreeSet<u16>,
    /// Those whose backend `miss` has returned, and this node still lacks.
    reported: BTreeSet<u16>,
}

impl Dictionary {
    pub fn new(services: Services) -> Self {
        Self {
            theirs: vec![None; MAX_BACKENDS],
            ours: vec![None; MAX_BACKENDS],
            services,
            missed: BTreeSet::new(),
            reported: BTreeSet::new(),
        }
    }

    pub fn get(&self, id: u16) -> Option<LocalBackend> {
        self.ours[usize::from(id)]
    }

    pub fn define(&mut self, service: &ServiceName, backends: &[(u16, BackendAddress)]) {
        let ours = local_backends(&self.services, service);
        for &(id, address) in backends {
            let meaning = Some((service.clone(), address));
            if self.theirs[usize::from(id)] != meaning {
                self.reported.remove(&id);
            }
            self.theirs[usize::from(id)] = meaning;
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
        self.reported.retain(|&id| self.ours[usize::from(id)].is_none());
        self.missed.iter().any(|&id| {
            let has_changed = |(service, _): &(ServiceName, _)| before.get(service) != services.get(service);
            self.get(id).is_some() && self.theirs[usize::from(id)].as_ref().is_some_and(has_changed)
        })
    }

    /// Notes that a record of this id was dropped. The first time, it returns the backend if its service here lacks that.
    pub fn miss(&mut self, id: u16) -> Option<(ServiceName, BackendAddress)> {
        self.missed.insert(id);
        let backend = self.theirs[usize::from(id)].as_ref().filter(|_| self.get(id).is_none())?;
        (self.services.contains_key(&backend.0) && self.reported.insert(id)).then(|| backend.clone())
    }

    pub fn forget_misses(&mut self) {
        self.missed.clear();
        self.reported.clear();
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

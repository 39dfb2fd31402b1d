//! An override ends when the file catches up with it or changes that field. A drain never ends that way.

use rustc_hash::FxHashMap;

use super::{BackendOverride, Edit, FileService, Overrides, ServiceOverride};
use crate::config::{self, Backend, Config, Service, ServiceName};

impl Overrides {
    pub fn rebase(&mut self, file: &Config) {
        let hidden: Vec<_> = self.services.iter().filter(|it| it.removed).map(|it| it.name.clone()).collect();
        let successors = self.successors(file);
        let known = file.services.iter().take_while(|_| !self.services.is_empty());
        let known: Vec<_> =
            known.map(|it| FileService { name: it.name.clone(), vips: it.vips.clone() }).collect();
        let bequeathing = self.services.iter().take_while(|_| known != self.file_services);
        let copies: Vec<_> = bequeathing.flat_map(|service| service.drains_for_heirs(file)).collect();
        for service in &mut self.services {
            if service.added.is_some() || service.removed {
                service.give_way(file, &hidden);
            } else {
                service.follow(successors.get(&service.name).copied());
            }
        }
        self.services.extend(copies);
        let mut merged: Vec<ServiceOverride> = Vec::new();
        for mut service in self.services.drain(..) {
            match merged.iter_mut().find(|other| other.name == service.name) {
                Some(other) => other.absorb(&mut service),
                None => merged.push(service),
            }
        }
        for service in &mut merged {
            let base = service.base(file);
            let exists = base.is_some() || service.added.is_some();
            for backend in &mut service.backends {
                backend.rebase(base.and_then(|base| base.backend(backend.address)), exists);
            }
            service.backends.retain(|backend| backend.edit.is_some() || backend.drain.is_some());
        }
        merged.retain(|it| it.removed || it.added.is_some() || !it.backends.is_empty());
        self.file_services = if merged.is_empty() { Vec::new() } else { known };
        self.services = merged;
    }

    /// The service of `file` that continues each earlier one, as the roster sees it.
    fn successors<'a>(&self, file: &'a Config) -> FxHashMap<ServiceName, &'a Service> {
        let mut old: Vec<_> = self.file_services.iter().map(|it| (&it.name, &*it.vips)).collect();
        let is_unknown = |name: &ServiceName| self.file_services.iter().all(|it| it.name != *name);
        let others = self.services.iter().filter(|it| it.added.is_none() && is_unknown(&it.name));
        old.extend(others.map(|it| (&it.name, &*it.vips)));
        let pairs = config::predecessors(&old, &file.services).into_iter().zip(&file.services);
        pairs.filter_map(|(index, service)| Some((old[index?].0.clone(), service))).collect()
    }
}

impl ServiceOverride {
    /// A copy of its drains for each of the file's services that has its name or one of its VIPs.
    fn drains_for_heirs(&self, file: &Config) -> Vec<Self> {
        let drained: Vec<_> = self.backends.iter().filter(|it| it.drain == Some(true)).collect();
        let heirs = file.services.iter().take_while(|_| !drained.is_empty() && !self.removed);
        let heirs = heirs
            .filter(|heir| heir.name == self.name || heir.vips.iter().any(|vip| self.vips.contains(vip)));
        let copy = |heir: &Service| {
            let present = drained.iter().filter(|it| heir.backend(it.address).is_some());
            let backends = present.map(|&&it| BackendOverride { edit: None, ..it }).collect();
            Self { name: heir.name.clone(), vips: heir.vips.clone(), removed: false, added: None, backends }
        };
        heirs.map(copy).collect()
    }

    /// With no successor, only its drains stay.
    fn follow(&mut self, successor: Option<&Service>) {
        if let Some(service) = successor {
            (self.name, self.vips) = (service.name.clone(), service.vips.clone());
        } else {
            self.backends
                .iter_mut()
                .for_each(|it| (it.edit, it.drain) = (None, it.drain.filter(|&drain| drain)));
        }
    }

    /// A service that was added gives way to the file's with its VIP or its name. A removal ends with its service.
    fn give_way(&mut self, file: &Config, hidden: &[ServiceName]) {
        let namesake = file.service(&self.name);
        self.removed &= namesake.is_some();
        let is_visible = |service: &&Service| !hidden.contains(&service.name);
        let has_vip = |service: &&Service| service.vips.iter().any(|vip| self.vips.contains(vip));
        let namesake = namesake.filter(is_visible);
        let found = namesake
            .filter(has_vip)
            .or_else(|| file.services.iter().filter(is_visible).find(has_vip))
            .or(namesake);
        match found {
            Some(service) if !self.removed => {
                (self.name, self.vips, self.added) = (service.name.clone(), service.vips.clone(), None);
            }
            Some(_) => self.added = None,
            None => {}
        }
    }

    fn absorb(&mut self, other: &mut Self) {
        for backend in other.backends.drain(..) {
            match self.backends.iter_mut().find(|it| it.address == backend.address) {
                Some(ours) => {
                    (ours.edit, ours.drain) = (ours.edit.or(backend.edit), ours.drain.max(backend.drain));
                }
                None => self.backends.push(backend),
            }
        }
    }
}

impl BackendOverride {
    fn rebase(&mut self, in_file: Option<&Backend>, service_exists: bool) {
        self.edit = self.edit.filter(|edit| match (*edit, in_file) {
            (Edit::Added { .. }, None) => service_exists,
            (Edit::Reweighted { weight, in_file: before }, Some(now)) => {
                now.weight == before && weight != before
            }
            (Edit::Removed, Some(_)) => true,
            _ => false,
        });
        self.drain = self.drain.filter(|&drain| drain || in_file.is_some_and(|it| it.drain));
    }
}

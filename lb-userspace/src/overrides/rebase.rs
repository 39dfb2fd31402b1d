//! An override ends when the file catches up with it or changes that field. A drain never ends that way.

use super::{BackendOverride, Edit, Overrides, ServiceOverride};
use crate::config::{Backend, Config, Service, ServiceName, Vip};

impl Overrides {
    pub fn rebase(&mut self, file: &Config) {
        let hidden: Vec<_> = self.0.iter().filter(|it| it.removed).map(|it| it.name.clone()).collect();
        let copies: Vec<_> = self.0.iter().flat_map(|service| service.drains_for_heirs(file)).collect();
        self.0.extend(copies);
        for service in &mut self.0 {
            service.follow(file, &hidden);
        }
        let mut merged: Vec<ServiceOverride> = Vec::new();
        for mut service in self.0.drain(..) {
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
        self.0 = merged;
    }
}

impl ServiceOverride {
    /// A copy of its drains for each of the file's services that has taken one of its VIPs.
    fn drains_for_heirs(&self, file: &Config) -> Vec<Self> {
        let drained: Vec<_> = self.backends.iter().filter(|it| it.drain == Some(true)).collect();
        let heirs = file.services.iter().take_while(|_| !drained.is_empty() && !self.removed);
        let heirs = heirs
            .filter(|heir| heir.name != self.name && heir.vips.iter().any(|vip| self.vips.contains(vip)));
        let copy = |heir: &Service| {
            let present = drained.iter().filter(|it| heir.backend(it.address).is_some());
            let backends = present.map(|&&it| BackendOverride { edit: None, ..it }).collect();
            Self { name: heir.name.clone(), vips: heir.vips.clone(), removed: false, added: None, backends }
        };
        heirs.map(copy).collect()
    }

    /// Finds its service in the file as the roster does: by name and VIP, else by VIP, else by name.
    fn follow(&mut self, file: &Config, hidden: &[ServiceName]) {
        let namesake = file.service(&self.name);
        self.removed &= namesake.is_some();
        let is_visible = |service: &&Service| !hidden.contains(&service.name);
        let has_vip = |service: &&Service| {
            // A service that was added inside another's range is not that service.
            if self.added.is_some() || namesake.is_some() {
                service.vips.iter().any(|vip| self.vips.contains(vip))
            } else {
                Vip::any_overlap(&service.vips, &self.vips)
            }
        };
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

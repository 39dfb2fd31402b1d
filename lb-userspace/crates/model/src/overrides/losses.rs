//! Finds the overrides that a new file ends or suspends, so that a reload can warn of them.

use super::rebase::is_cut_short;
use super::{BackendOverride, Edit, Overrides, ServiceOverride};
use crate::change::Change;
use crate::config::{Config, Vip};

impl Overrides {
    /// Those that are kept for services or backends that may have been cut off from `file`.
    pub fn waiting(&self, file: &Config) -> Vec<Change> {
        let mut waiting = Vec::new();
        for service in &self.services {
            let is_absent = file.service(&service.name).is_none();
            if service.removed {
                if is_absent {
                    waiting.push(Change::of_service(&service.name, "removed, should it return"));
                }
            } else if is_absent && service.needs_its_service() {
                waiting.extend(service.backends.iter().flat_map(|it| service.changes(it, false)));
            } else if is_cut_short(file, &service.name) {
                let backends = service.backends.iter().filter(|it| it.needs_its_backend());
                waiting.extend(backends.flat_map(|it| service.changes(it, true)));
            }
        }
        waiting
    }

    /// Those on backends that have ended because their service has, now that these have become `after`.
    pub fn ended_with_service(&self, after: &Self, config: &Config) -> Vec<Change> {
        let successors = self.successors(config);
        let mut ended = Vec::new();
        let is_gone = |it: &&ServiceOverride| match it.added {
            Some(_) => !config
                .services
                .iter()
                .any(|new| new.name == it.name || Vip::any_overlap(&new.vips, &it.vips)),
            None => !it.removed && !successors.contains_key(&it.name),
        };
        for service in self.services.iter().filter(is_gone) {
            let kept = after.services.iter().find(|it| it.name == service.name && it.vips == service.vips);
            for backend in &service.backends {
                let stays = |it: &&BackendOverride| it.address == backend.address;
                let kept = kept.and_then(|it| it.backends.iter().find(stays));
                let lost = BackendOverride {
                    edit: backend.edit.filter(|_| kept.is_none_or(|it| it.edit.is_none())),
                    drain: backend.drain.filter(|_| kept.is_none_or(|it| it.drain.is_none())),
                    ..BackendOverride::new(backend.address)
                };
                ended.extend(
                    lost.describe(true, true).map(|it| Change::of_backend(&service.name, lost.address, it)),
                );
            }
        }
        ended
    }

    /// The weights and removals that have ended because `file` keeps their service, but not their backend.
    pub fn ended_with_backend(&self, after: &Self, file: &Config) -> Vec<Change> {
        let (successors, mut ended) = (self.successors(file), Vec::new());
        for service in self.services.iter().filter(|it| it.added.is_none() && !it.removed) {
            let Some(successor) = successors.get(&service.name) else { continue };
            let kept = after.services.iter().find(|it| it.name == successor.name);
            let kept = kept.map_or(&[][..], |it| &it.backends);
            for backend in &service.backends {
                if matches!(backend.edit, Some(Edit::Reweighted { .. } | Edit::Removed))
                    && successor.backend(backend.address).is_none()
                    && !kept.iter().any(|it| it.address == backend.address && it.edit.is_some())
                {
                    ended.extend(service.changes(
                        &BackendOverride { edit: backend.edit, ..BackendOverride::new(backend.address) },
                        true,
                    ));
                }
            }
        }
        ended
    }

    /// The removals that now hide a service of another name. The operator may have meant that one as a new service.
    pub fn renamed_removals(&self, after: &Self, file: &Config) -> Vec<Change> {
        let successors = self.successors(file);
        let renamed = |old: &ServiceOverride| {
            let new = &successors.get(&old.name)?.name;
            let is_hidden = after.services.iter().any(|it| it.removed && it.name == *new);
            if *new == old.name || !is_hidden {
                return None;
            }
            Some(Change::of_service(new, format!("removed, when its name was {}", old.name)))
        };
        self.services.iter().filter(|it| it.removed).filter_map(renamed).collect()
    }
}

impl ServiceOverride {
    fn changes(&self, backend: &BackendOverride, has_service: bool) -> impl Iterator<Item = Change> {
        backend
            .describe(has_service, false)
            .map(move |it| Change::of_backend(&self.name, backend.address, it))
    }
}

//! An override ends when the file catches up with it or changes that field. A drain never ends that way.
//!
//! A file that lacks only its last services, or all backends of its last, may have been cut off. So their overrides
//! wait for them.
//!
//! An override of a discovered backend does not depend on the answers, which differ from moment to moment and between
//! the nodes of a fleet. Only a command ends it.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{BackendOverride, Edit, FileService, Overrides, ServiceOverride};
use crate::config::{self, Backend, Config, Service, ServiceName};

/// For each service of the new file, the name that it had in the old.
type Predecessors = FxHashMap<ServiceName, ServiceName>;

impl FileService {
    fn all(file: &Config) -> Vec<Self> {
        file.services.iter().map(|it| Self { name: it.name.clone(), vips: it.vips.clone() }).collect()
    }
}

/// Whether the file ends with this service, and lists no backend for it.
pub(super) fn is_cut_short(file: &Config, service: &ServiceName) -> bool {
    file.services
        .last()
        .is_some_and(|last| last.name == *service && last.backends.is_empty() && !last.finds_backends())
}

impl Overrides {
    pub fn rebase(&mut self, file: &Config) {
        self.rebase_denials(file);
        if self.services.is_empty() {
            self.file_services.clear();
            return;
        }
        let known = FileService::all(file);
        let cut_off = self.file_services.strip_prefix(&*known).unwrap_or_default();
        let cut_off: FxHashSet<_> = cut_off.iter().map(|it| it.name.clone()).collect();
        if cut_off.is_empty() {
            self.follow_services(file, known != self.file_services);
        }
        for service in &mut self.services {
            if cut_off.contains(&service.name) && service.added.is_none() {
                continue;
            }
            let base = service.base(file);
            let exists = base.is_some() || service.added.is_some();
            let is_cut_short = base.is_some() && is_cut_short(file, &service.name);
            for backend in service.backends.iter_mut().filter(|it| !(is_cut_short && it.needs_its_backend()))
            {
                let in_file = base.and_then(|base| base.backend(backend.address));
                if base.is_some_and(Service::finds_backends) && in_file.is_none_or(|it| it.discovered) {
                    backend.rebase_on_discovered(in_file);
                } else {
                    backend.rebase(in_file, exists);
                }
                backend.rebase_name(base);
            }
        }
        for service in &mut self.services {
            service
                .backends
                .iter_mut()
                .for_each(|it| it.deadline = it.deadline.filter(|_| it.drain == Some(true)));
            service.backends.retain(|backend| *backend != BackendOverride::new(backend.address));
        }
        self.services.retain(|it| it.removed || it.added.is_some() || !it.backends.is_empty());
        if self.services.is_empty() {
            self.file_services.clear();
        } else if !self.services.iter().any(|it| cut_off.contains(&it.name) && it.needs_its_service()) {
            self.file_services = known;
        }
    }

    /// Ends the overrides that would wait for services that `file` lacks, except drains.
    pub fn stop_waiting(&mut self, file: &Config) {
        if self.file_services.len() > file.services.len() {
            self.follow_services(file, true);
            self.file_services = FileService::all(file);
            self.rebase(file);
        }
    }

    /// Moves each override to the service of `file` that continues its own.
    fn follow_services(&mut self, file: &Config, has_changed: bool) {
        let successors = self.successors(file);
        let continued = |(old, new): (&ServiceName, &&Service)| (new.name.clone(), old.clone());
        let predecessors: Predecessors = successors.iter().map(continued).collect();
        let mut copies = Vec::new();
        if has_changed {
            copies.extend(self.services.iter().flat_map(|it| it.copy_drains(file, &predecessors)));
        }
        let added: FxHashSet<_> =
            self.services.iter().filter(|it| it.added.is_some()).map(|it| it.name.clone()).collect();
        // One override can both remove the file's service and add another of that name. A rename moves only the removal.
        let mut parts: Vec<_> = self.services.drain(..).flat_map(ServiceOverride::split).collect();
        for part in parts.iter_mut().filter(|it| it.added.is_none()) {
            let successor = successors.get(&part.name).copied();
            // A file that takes over a service that was added in place of the removed one has caught up with both.
            let is_replacement =
                |it: &&Service| part.removed && it.name != part.name && added.contains(&it.name);
            part.follow(successor.filter(|it| !is_replacement(it)), &predecessors);
        }
        let hidden: Vec<_> = parts.iter().filter(|it| it.removed).map(|it| it.name.clone()).collect();
        for part in parts.iter_mut().filter(|it| it.added.is_some()) {
            part.merge_into_file_service(file, &hidden, &predecessors);
        }
        let mut indexes: FxHashMap<_, usize> = FxHashMap::default();
        for mut part in parts.into_iter().chain(copies) {
            if let Some(&index) = indexes.get(&part.name) {
                self.services[index].absorb(&mut part);
            } else {
                indexes.insert(part.name.clone(), self.services.len());
                self.services.push(part);
            }
        }
    }

    /// For each earlier service, the one in `file` that continues it. Pools are matched by the same rule.
    pub(super) fn successors<'a>(&self, file: &'a Config) -> FxHashMap<ServiceName, &'a Service> {
        let mut old: Vec<_> = self.file_services.iter().map(|it| (&it.name, &*it.vips)).collect();
        let is_unknown = |name: &ServiceName| self.file_services.iter().all(|it| it.name != *name);
        let others =
            self.services.iter().filter(|it| (it.added.is_none() || it.removed) && is_unknown(&it.name));
        old.extend(others.map(|it| (&it.name, &*it.vips)));
        let pairs = config::predecessors(&old, &file.services).into_iter().zip(&file.services);
        pairs.filter_map(|(index, service)| Some((old[index?].0.clone(), service))).collect()
    }
}

impl ServiceOverride {
    /// Whether it holds more than drains, which outlast their service in any case.
    pub(super) fn needs_its_service(&self) -> bool {
        let is_more =
            |it: &BackendOverride| it.edit.is_some() || it.naming.is_some() || it.drain == Some(false);
        self.removed || self.added.is_none() && self.backends.iter().any(is_more)
    }

    /// Whether the file has given its name to a service that had another.
    fn has_lost_name(&self, predecessors: &Predecessors) -> bool {
        predecessors.get(&self.name).is_some_and(|old| *old != self.name)
    }

    fn split(self) -> Vec<Self> {
        if !(self.removed && self.added.is_some()) {
            return vec![self];
        }
        let removal = Self { added: None, backends: Vec::new(), ..self.clone() };
        vec![Self { removed: false, ..self }, removal]
    }

    /// A copy of its drains for each of the file's services that has one of its VIPs, or is new and has its name.
    /// So a backend stays drained when the file splits its service in two. A deadline is not copied, as it would end
    /// flows that it was not set for.
    fn copy_drains(&self, file: &Config, predecessors: &Predecessors) -> Vec<Self> {
        let has_lost_name = self.has_lost_name(predecessors);
        let drained: Vec<_> = self.backends.iter().filter(|it| it.drain == Some(true)).collect();
        let services = file.services.iter().take_while(|_| !drained.is_empty() && !self.removed);
        let services = services.filter(|service| {
            service.name == self.name && !has_lost_name
                || service.vips.iter().any(|vip| self.vips.contains(vip))
        });
        let copy = |service: &Service| {
            let present = drained
                .iter()
                .filter(|it| service.discover.is_some() || service.backend(it.address).is_some());
            let backends = present
                .map(|it| BackendOverride { edit: None, deadline: None, naming: None, ..**it })
                .collect();
            Self {
                name: service.name.clone(),
                vips: service.vips.clone(),
                removed: false,
                added: None,
                backends,
            }
        };
        services.map(copy).collect()
    }

    /// With no successor, only its drains stay; and not even those if they would fall to another service.
    fn follow(&mut self, successor: Option<&Service>, predecessors: &Predecessors) {
        if let Some(service) = successor {
            (self.name, self.vips) = (service.name.clone(), service.vips.clone());
            return;
        }
        self.removed = false;
        if self.has_lost_name(predecessors) {
            self.backends.clear();
        }
        self.backends.iter_mut().for_each(|it| (it.edit, it.drain) = (None, it.drain.filter(|&drain| drain)));
    }

    /// The file catches up with `lb service add` once it has a service with that VIP, or a new one with that name. The
    /// backends' overrides then apply to the file's service. One that the file only renames to that name does not count.
    fn merge_into_file_service(
        &mut self,
        file: &Config,
        hidden: &[ServiceName],
        predecessors: &Predecessors,
    ) {
        let is_visible = |service: &&Service| !hidden.contains(&service.name);
        let has_vip = |service: &&Service| service.vips.iter().any(|vip| self.vips.contains(vip));
        let namesake = file.service(&self.name).filter(is_visible);
        let found = namesake
            .filter(has_vip)
            .or_else(|| file.services.iter().filter(is_visible).find(has_vip))
            .or(namesake.filter(|_| !self.has_lost_name(predecessors)));
        if let Some(service) = found {
            (self.name, self.vips, self.added) = (service.name.clone(), service.vips.clone(), None);
        }
    }

    fn absorb(&mut self, other: &mut Self) {
        self.removed |= other.removed;
        if other.added.is_some() {
            (self.added, self.vips) = (other.added, std::mem::take(&mut other.vips));
        }
        for backend in other.backends.drain(..) {
            match self.backends.iter_mut().find(|it| it.address == backend.address) {
                Some(ours) => {
                    (ours.edit, ours.drain) = (ours.edit.or(backend.edit), ours.drain.max(backend.drain));
                    (ours.deadline, ours.naming) =
                        (ours.deadline.or(backend.deadline), ours.naming.take().or(backend.naming));
                }
                None => self.backends.push(backend),
            }
        }
    }
}

impl BackendOverride {
    /// Whether it changes a backend that the file lists, in another way than by a drain.
    pub(super) fn needs_its_backend(&self) -> bool {
        match self.edit {
            Some(Edit::Added { .. }) => false,
            Some(Edit::Reweighted { .. } | Edit::Removed) => true,
            None => self.naming.is_some() || self.drain == Some(false),
        }
    }

    /// A name ends with its backend, or when the file gives the backend another, or gives that name to any backend.
    fn rebase_name(&mut self, service: Option<&Service>) {
        let in_file = service.and_then(|it| it.backend(self.address));
        let may_exist = in_file.is_some()
            || matches!(self.edit, Some(Edit::Added { .. }))
            || service.is_some_and(Service::finds_backends);
        self.naming.take_if(|it| {
            let is_taken = service.is_some_and(|service| {
                service.backends.iter().any(|other| other.name.as_ref() == Some(&it.name))
            });
            !may_exist || is_taken || in_file.is_some_and(|backend| backend.name != it.in_file)
        });
    }

    fn rebase_on_discovered(&mut self, found: Option<&Backend>) {
        self.edit = self
            .edit
            .filter(|edit| !matches!(edit, Edit::Reweighted { weight, in_file } if weight == in_file));
        self.drain = self.drain.filter(|&drain| drain || found.is_some_and(|it| it.drain));
    }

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

//! Changes made by command, kept on top of the config file.
//! Uses `config`, `change` and `versioned`.

mod deadline;
mod denials;
mod losses;
mod rebase;
#[cfg(test)]
mod tests;

use lb_table::Algorithm;
use serde::{Deserialize, Serialize};

pub use self::deadline::Deadline;
use crate::change::Change;
use crate::config::{
    Backend, BackendAddress, BackendName, Config, Denial, Keyword, Mode, Service, ServiceName, Vip, Weight,
    by_word,
};
use crate::problem::Problem;
use crate::versioned::{Stored, Versioned};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Overrides {
    #[serde(rename = "overrides")]
    services: Vec<ServiceOverride>,
    /// The file as it was, while there are overrides: they follow its services through renames.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    file_services: Vec<FileService>,
    /// Version 1 lacks it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    denied: Vec<Denial>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FileService {
    name: ServiceName,
    vips: Vec<Vip>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ServiceOverride {
    name: ServiceName,
    /// With these, the override follows a service that the file renames.
    vips: Vec<Vip>,
    /// Hides the file's service of this name.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    removed: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    added: Option<AddedService>,
    /// In the order that they were first changed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    backends: Vec<BackendOverride>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct AddedService {
    mode: Mode,
    #[serde(with = "by_word")]
    algorithm: Algorithm,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct BackendOverride {
    address: BackendAddress,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    edit: Option<Edit>,
    /// False undoes the file's `drain = true`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    drain: Option<bool>,
    /// Of the drain. Versions 1 and 2 lack this and the next.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deadline: Option<Deadline>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    naming: Option<Naming>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Naming {
    name: BackendName,
    in_file: Option<BackendName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum Edit {
    Added { weight: Weight },
    Reweighted { weight: Weight, in_file: Weight },
    Removed,
}

impl BackendOverride {
    fn new(address: BackendAddress) -> Self {
        Self { address, edit: None, drain: None, deadline: None, naming: None }
    }

    fn describe(&self, has_service: bool, has_backend: bool) -> impl Iterator<Item = String> + use<> {
        let later = if has_service { "" } else { ", should its service return" };
        let edit = self.edit.map(|edit| match edit {
            Edit::Added { weight } => format!("added, with weight {weight}{later}"),
            Edit::Reweighted { weight, in_file } => format!("weight {weight}, not {in_file}{later}"),
            Edit::Removed => format!("removed{later}"),
        });
        let drain = self.drain.map(|drain| match (drain, has_backend) {
            (false, _) => format!("enabled{later}"),
            (true, true) => "drained".into(),
            (true, false) => "drained, should it return".into(),
        });
        let name = self.naming.as_ref().map(|it| format!("named {}{later}", it.name));
        edit.into_iter().chain(name).chain(drain).chain(self.deadline.map(|it| it.to_string()))
    }
}

impl ServiceOverride {
    /// The file's service that the backends' overrides apply to.
    fn base<'a>(&self, file: &'a Config) -> Option<&'a Service> {
        file.service(&self.name).filter(|_| !self.removed)
    }

    fn apply(&self, service: &mut Service) {
        for &BackendOverride { address, edit, drain, ref naming, .. } in &self.backends {
            match edit {
                Some(Edit::Added { weight }) => {
                    service.backends.retain(|it| !(it.discovered && it.address == address));
                    service.backends.push(Backend { weight, ..Backend::new(address) });
                }
                Some(Edit::Removed) => service.backends.retain(|backend| backend.address != address),
                _ => {}
            }
            if let Some(backend) = service.backends.iter_mut().rfind(|backend| backend.address == address) {
                backend.drain = drain.unwrap_or(backend.drain);
                if let Some(naming) = naming {
                    backend.name = Some(naming.name.clone());
                }
                if let Some(Edit::Reweighted { weight, .. }) = edit {
                    backend.weight = weight;
                }
            }
        }
    }
}

impl Overrides {
    /// For a flaw that a new config has only with the overrides on top.
    pub fn clash(flaw: Problem) -> Problem {
        Problem::new("the config clashes with changes made by command")
            .because(flaw.error)
            .help("change the config, or add --reset to drop those changes, except drains")
    }

    /// Whether there are overrides, and the file that they were made on had services.
    pub fn has_file_services(&self) -> bool {
        !self.file_services.is_empty()
    }

    /// The services of the file that they were made on.
    pub fn file_services(&self) -> impl Iterator<Item = (&ServiceName, &[Vip])> {
        self.file_services.iter().map(|it| (&it.name, &*it.vips))
    }

    /// Whether a command added this service.
    pub fn adds(&self, name: &ServiceName) -> bool {
        self.services.iter().any(|it| it.name == *name && it.added.is_some())
    }

    /// The config in force. The overrides must have been rebased on `file`.
    pub fn apply(&self, file: &Config) -> Config {
        let mut config = file.clone();
        config.denied.by_command = self.denied.as_slice().into();
        for it in &self.services {
            if it.removed {
                config.services.retain(|service| service.name != it.name);
            }
            if let Some(AddedService { mode, algorithm }) = it.added {
                config.services.push(Service {
                    mode,
                    algorithm,
                    ..Service::new(it.name.clone(), it.vips.clone())
                });
            }
            if let Some(service) = config.services.iter_mut().find(|service| service.name == it.name) {
                it.apply(service);
                if service.origin.is_some() {
                    service.level_weights_if_needed();
                }
            }
        }
        config
    }

    fn service(&mut self, service: &Service) -> &mut ServiceOverride {
        let index = self.services.iter().position(|it| it.name == service.name).unwrap_or_else(|| {
            let (name, vips) = (service.name.clone(), service.vips.clone());
            self.services.push(ServiceOverride {
                name,
                vips,
                removed: false,
                added: None,
                backends: Vec::new(),
            });
            self.services.len() - 1
        });
        &mut self.services[index]
    }

    /// A backend's override, and what the file says of it.
    fn backend(
        &mut self,
        file: &Config,
        service: &Service,
        address: BackendAddress,
    ) -> (&mut BackendOverride, Option<Backend>) {
        let service = self.service(service);
        let in_file = service.base(file).and_then(|base| base.backend(address)).cloned();
        let index = service.backends.iter().position(|it| it.address == address).unwrap_or_else(|| {
            service.backends.push(BackendOverride::new(address));
            service.backends.len() - 1
        });
        (&mut service.backends[index], in_file)
    }

    pub fn add_service(&mut self, service: &Service) {
        let it = self.service(service);
        it.vips.clone_from(&service.vips);
        it.added = Some(AddedService { mode: service.mode, algorithm: service.algorithm });
        it.backends.clear();
    }

    pub fn remove_service(&mut self, file: &Config, service: &Service) {
        let it = self.service(service);
        (it.added, it.removed) = (None, file.service(&service.name).is_some());
        it.backends.retain(|backend| it.removed && backend.drain == Some(true));
    }

    /// Adds the backend if the service lacks it.
    pub fn set_weight(&mut self, file: &Config, service: &Service, address: BackendAddress, weight: Weight) {
        let (it, in_file) = self.backend(file, service, address);
        // One that a command has added stays when it is no longer discovered.
        let was_added = matches!(it.edit, Some(Edit::Added { .. }));
        let in_file = in_file.filter(|backend| !(backend.discovered && was_added));
        it.edit = Some(
            in_file.map_or(Edit::Added { weight }, |it| Edit::Reweighted { weight, in_file: it.weight }),
        );
    }

    pub fn set_drain(&mut self, file: &Config, service: &Service, address: BackendAddress, drain: bool) {
        self.backend(file, service, address).0.drain = Some(drain);
    }

    /// For a backend that is drained by command.
    pub fn set_deadline(
        &mut self,
        file: &Config,
        service: &Service,
        address: BackendAddress,
        deadline: Deadline,
    ) {
        self.backend(file, service, address).0.deadline = Some(deadline);
    }

    pub fn deadlines(&self) -> impl Iterator<Item = (&ServiceName, BackendAddress, Deadline)> {
        let all = self
            .services
            .iter()
            .flat_map(|service| service.backends.iter().map(move |it| (&service.name, it)));
        all.filter_map(|(service, it)| Some((service, it.address, it.deadline?)))
    }

    pub fn set_name(&mut self, file: &Config, service: &Service, address: BackendAddress, name: BackendName) {
        // A backend that is not there now must not bring the name back with it.
        for other in
            self.service(service).backends.iter_mut().filter(|it| service.backend(it.address).is_none())
        {
            other.naming.take_if(|it| it.name == name);
        }
        let (it, in_file) = self.backend(file, service, address);
        it.naming = Some(Naming { name, in_file: in_file.and_then(|backend| backend.name) });
    }

    /// A drain stays if the file has the backend, for the day that a reset brings it back.
    pub fn remove_backend(&mut self, file: &Config, service: &Service, address: BackendAddress) {
        let (it, in_file) = self.backend(file, service, address);
        let was_added = matches!(it.edit, Some(Edit::Added { .. }));
        let is_discovered = in_file.as_ref().is_some_and(|backend| backend.discovered);
        it.edit = if was_added && !is_discovered { None } else { Some(Edit::Removed) };
        it.drain = it.drain.filter(|&drain| drain && in_file.is_some());
        it.naming = None;
    }

    /// Ends the drains of this address that outlived their backends. Returns the services that had one.
    pub fn end_dormant_drains(
        &mut self,
        config: &Config,
        address: BackendAddress,
        only: Option<&ServiceName>,
    ) -> Vec<ServiceName> {
        let mut ended = Vec::new();
        for service in self.services.iter_mut().filter(|it| only.is_none_or(|only| *only == it.name)) {
            for it in
                service.backends.iter_mut().filter(|it| address.covers(it.address) && it.drain == Some(true))
            {
                if config.service(&service.name).is_none_or(|service| service.backend(it.address).is_none()) {
                    it.drain = None;
                    ended.push(service.name.clone());
                }
            }
        }
        ended
    }

    /// Removes this address where it has overrides in a service that `file` may have lost by being cut off. So it does
    /// not take flows when the file is put back. Returns those services.
    pub fn remove_absent_backend(
        &mut self,
        file: &Config,
        address: BackendAddress,
        only: Option<&ServiceName>,
    ) -> Vec<ServiceName> {
        let mut services = Vec::new();
        for service in self.services.iter_mut().filter(|it| only.is_none_or(|only| *only == it.name)) {
            let is_absent =
                file.service(&service.name).is_none() || rebase::is_cut_short(file, &service.name);
            if service.added.is_some() || service.removed || !is_absent {
                continue;
            }
            for backend in service.backends.iter_mut().filter(|it| address.covers(it.address)) {
                backend.edit = Some(Edit::Removed);
                services.push(service.name.clone());
            }
        }
        services
    }

    /// Drops all but the drains.
    pub fn reset(&mut self) {
        self.denied.clear();
        for service in &mut self.services {
            (service.added, service.removed) = (None, false);
            for backend in &mut service.backends {
                (backend.edit, backend.drain) = (None, backend.drain.filter(|&drain| drain));
                backend.naming = None;
            }
        }
    }

    pub fn describe(&self, config: &Config) -> Vec<Change> {
        let mut lines = Vec::new();
        for service in &self.services {
            let mut say = |backend, change: String| {
                lines.push(Change { backend, ..Change::of_service(&service.name, change) });
            };
            match service.added {
                Some(it) => {
                    say(None, format!("added, with mode {} and algorithm {}", it.mode, it.algorithm.word()));
                }
                None if service.removed => say(None, "removed".into()),
                None => {}
            }
            let in_force = config.service(&service.name);
            for backend in &service.backends {
                let has_backend = in_force.is_some_and(|it| it.backend(backend.address).is_some());
                backend
                    .describe(in_force.is_some(), has_backend)
                    .for_each(|it| say(Some(backend.address), it));
            }
        }
        lines.extend(self.describe_denials());
        lines
    }
}

impl Versioned for Overrides {
    const VERSION: u64 = 3;
    const OLDEST_VERSION: u64 = 1;

    /// Version 2 adds denials, VIPs that are prefixes, and mode `nat`. Version 3 adds names and deadlines.
    fn version(&self) -> u64 {
        if self
            .services
            .iter()
            .flat_map(|it| &it.backends)
            .any(|it| it.naming.is_some() || it.deadline.is_some())
        {
            return 3;
        }
        let vips =
            self.services.iter().map(|it| &it.vips).chain(self.file_services.iter().map(|it| &it.vips));
        let has_prefix = vips.flatten().any(|vip| !vip.prefix().is_single());
        let has_nat = self.services.iter().any(|it| it.added.is_some_and(|added| added.mode == Mode::Nat));
        if has_prefix || has_nat || !self.denied.is_empty() { 2 } else { 1 }
    }
}

impl Stored for Overrides {
    const FILE: &str = "state.json";
    const WITHOUT: &str = "without the changes made by command, drains included";
}

//! Why an edit is not made, and how the operator is told.

use crate::config::{BackendAddress, BackendName, BackendSelector, ObjectKey, ServiceName};
use crate::problem::{Kind, Problem, count};

/// Services that the message on an ambiguous request names.
const NAMES_SHOWN: usize = 5;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The request fits several services, and picks none.
    Ambiguous {
        backend: BackendSelector,
        services: Vec<ServiceName>,
    },
    NoSuchBackend {
        backend: BackendSelector,
        service: Option<ServiceName>,
    },
    /// It was deleted, and is only finishing its flows.
    Leaving {
        backend: BackendAddress,
        service: ServiceName,
    },
    NameTaken {
        name: BackendName,
        by: BackendAddress,
        service: ServiceName,
    },
    NoWeightGiven,
    /// The client wants to wait for flows that are not tracked.
    Untracked {
        backend: BackendAddress,
        service: ServiceName,
    },
    LastUsable {
        backend: BackendAddress,
        service: ServiceName,
    },
    /// Without it the pool would count as down.
    TooFewLeft {
        backend: BackendAddress,
        service: ServiceName,
        least: u16,
    },
    FlowsUnknown {
        backend: BackendAddress,
    },
    HasFlows {
        backend: BackendAddress,
        service: ServiceName,
        live: u32,
    },
    /// It has no live flows in the flow table, but may have some that are not.
    MayHaveFlows {
        backend: BackendAddress,
        service: ServiceName,
    },
    ServiceExists(ServiceName),
    FromCluster(ServiceName, ObjectKey),
    /// The request names no service, or the result would break a rule of the config.
    Invalid(Box<Problem>),
}

pub(super) fn not_in(backend: &BackendSelector, service: Option<&ServiceName>) -> String {
    match service {
        Some(service) => format!("backend {backend} is not in service {service}"),
        None => format!("backend {backend} is not in any service"),
    }
}

pub(super) fn untracked(service: &ServiceName) -> String {
    format!("service {service} has tracking = \"none\", so a drain moves its flows at once")
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::Invalid(Box::new(problem))
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Ambiguous { backend, services } => {
                let names: Vec<_> = services.iter().take(NAMES_SHOWN).map(ServiceName::as_str).collect();
                let more = if services.len() > names.len() { ", …" } else { "" };
                Self::new(format!(
                    "{} services fit backend {backend}: {}{more}",
                    services.len(),
                    names.join(", ")
                ))
                .help("pick one with --service NAME, or use --all-services")
                .kind(Kind::Usage)
            }
            Refusal::NoSuchBackend { backend, service } => Self::new(not_in(&backend, service.as_ref()))
                .help("`lb backend list` lists the backends; to add a new one, give its address")
                .kind(Kind::NotFound),
            Refusal::Leaving { backend, service } => Self::new(format!(
                "backend {backend} was deleted from service {service}, and is only finishing its flows"
            ))
            .help(format!("run `lb backend add {backend} --service {service}` to bring it back")),
            Refusal::NameTaken { name, by, service } => {
                Self::new(format!("backend {by} of service {service} is named {name}"))
                    .help("choose another name, or first give that backend another")
            }
            Refusal::NoWeightGiven => {
                Self::new("no weight is given").help("give 0 to 65535").kind(Kind::Usage)
            }
            Refusal::Untracked { backend, service } => {
                Self::new(format!("cannot wait for the flows of {backend}"))
                    .because(untracked(&service))
                    .help("drain without --wait, or set tracking = \"flows\"")
            }
            Refusal::LastUsable { backend, service } => {
                Self::new(format!("{backend} is the last usable backend of service {service}"))
                    .because("without it, new flows would be dropped")
                    .help("add or enable another first, or use --force")
            }
            Refusal::TooFewLeft { backend, service, least } => {
                Self::new(format!("without {backend}, service {service} has too few usable backends"))
                    .because(format!("below min_backends = {least}, no backend gets new flows"))
                    .help("add or enable another first, or use --force")
            }
            Refusal::FlowsUnknown { backend } => {
                Self::new(format!("cannot count the flows of backend {backend}"))
                    .because("the last write to the data path failed")
                    .help("see the daemon's log for why, and try again; or use --force")
            }
            Refusal::HasFlows { backend, service, live } => {
                Self::new(format!("backend {backend} has {} in service {service}", count(live, "live flow")))
                    .because("removing it would break them")
                    .help(format!("run `lb backend drain {backend} --wait` first, or use --force"))
            }
            Refusal::MayHaveFlows { backend, service } => {
                Self::new(format!("backend {backend} may have untracked flows in service {service}"))
                    .because(super::Untracked::CAUSE)
                    .help(format!("run `lb backend drain {backend} --wait` first, or use --force"))
            }
            Refusal::ServiceExists(name) => Self::new(format!("service {name} exists, with other settings"))
                .help("choose another name, or remove it first; the config file can change it in place"),
            Refusal::FromCluster(service, ObjectKey { namespace, name }) => Self::new(format!(
                "service {service} comes from Kubernetes"
            ))
            .help(format!("delete it there, with `kubectl --namespace {namespace} delete service {name}`")),
            Refusal::Invalid(problem) => *problem,
        }
    }
}

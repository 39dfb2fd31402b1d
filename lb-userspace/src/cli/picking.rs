//! The part of `lb status` about how a service picks its backends.

use lb_model::api::{BackendStatus, ServiceStatus};
use lb_model::config::{Affinity, Mode, Pick};
use lb_model::problem::count;

/// Those that are not the default.
pub fn settings(service: &ServiceStatus) -> Vec<String> {
    let mut settings = Vec::new();
    if service.pick != Pick::Hash {
        settings.push(format!("pick {}", service.pick));
    }
    if service.affinity != Affinity::Flow {
        settings.push(format!("affinity {}", service.affinity));
    }
    if let Some(persistence) = &service.persistence {
        settings.push(format!("persistence {persistence}"));
    }
    if service.min_backends > 1 {
        settings.push(format!("min_backends {}", service.min_backends));
    }
    settings
}

pub fn notes(service: &ServiceStatus) -> Vec<String> {
    let of_backend = |backend: &BackendStatus| {
        let facts = facts(service, backend);
        if facts.is_empty() { None } else { Some(format!("{}: {}", backend.backend(), facts.join("; "))) }
    };
    let mut notes: Vec<_> = service.backends.iter().filter_map(of_backend).collect();
    if service.on_backups {
        notes.push("new flows go to the backups".into());
    }
    if service.is_full() {
        notes.push("every backend is at its max_flows, so new flows are turned away".into());
    }
    notes
}

fn facts(service: &ServiceStatus, backend: &BackendStatus) -> Vec<String> {
    let mut facts = Vec::new();
    if backend.own_host {
        facts.push("this host".into());
    }
    facts.extend(backend.server_id.as_ref().map(|id| format!("server_id {id}")));
    if let Some(limit) = backend.max_flows {
        facts.push(format!("{} open, of max_flows = {limit}", backend.open_flows));
    }
    if backend.remembered_clients > 0 {
        facts.push(count(backend.remembered_clients, "remembered client"));
    }
    if service.mode == Mode::Nat && backend.is_unanswering() {
        facts.push("its replies seem to bypass this balancer; `lb doctor` has the remedy".into());
    }
    facts
}

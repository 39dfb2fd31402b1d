//! Findings about drains that may never end, and about flows that the flow table lacks.

use lb_host::nic::finding::{Finding, word};
use lb_model::api::{BackendStatus, ServiceStatus};
use lb_model::edit::Untracked;
use lb_model::plan::Health;

use super::daemon::Daemon;

pub fn examine(daemon: &Daemon) -> Vec<Finding> {
    let services = &daemon.status.services;
    let backends =
        || services.iter().flat_map(|service| service.backends.iter().map(move |it| (service, it)));
    let mut findings: Vec<_> =
        backends().filter_map(|(service, backend)| endless(daemon, service, backend)).collect();
    if backends().any(|(_, backend)| backend.untracked_flows == Untracked::Live) {
        let finding =
            Finding::warning("flow_table", "flows may be untracked, and a change of a pool would break them");
        let help = "`lb status` names the services; if no flood filled the table, raise max_flows";
        findings.push(finding.because(Untracked::CAUSE).help(help));
    }
    findings
}

fn endless(daemon: &Daemon, service: &ServiceStatus, backend: &BackendStatus) -> Option<Finding> {
    let (why, name, address) = (service.endless_drain(backend)?, &service.name, backend.backend());
    // With a check no datagram is lost, so it is only worth a word once a flow has shown itself to be steady.
    let udp_timeout = daemon.config.service(name)?.settings().udp_timeout;
    if backend.health != Health::Unchecked && backend.draining_seconds? <= udp_timeout.0.into() {
        return None;
    }
    let finding = Finding::warning("drain", format!("service {name}, {address}: its drain may never end"))
        .because(why)
        .help("give the drain a --deadline or the service a drain_timeout, or remove the backend now")
        .fix(daemon.command(&format!("backend remove {} --service {name} --force", word(address))));
    Some(Finding { backends: vec![address], ..finding })
}

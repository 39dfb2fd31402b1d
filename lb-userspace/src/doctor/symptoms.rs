//! What the running daemon has noticed by itself, and the host's ports that a VIP hides or NAT shares.

use std::time::Duration;

use lb_host::net::{self, Topology};
use lb_host::nic::finding::{Finding, Severity};
use lb_model::api::{RepairStatus, ServiceStatus, Status};
use lb_model::config::Config;
use lb_model::plan::NatPlan;
use lb_model::problem::count;

/// A repair that is older than this is history.
const RECENT: Duration = Duration::from_mins(10);

pub fn of_daemon(status: &Status) -> Vec<Finding> {
    status.repairs.iter().filter_map(repair).chain(status.services.iter().filter_map(handshakes)).collect()
}

fn repair(repair: &RepairStatus) -> Option<Finding> {
    let finding = Finding::warning("repair", &repair.what);
    if let Some(error) = &repair.error {
        let finding = finding.because(format!("the daemon cannot put it back: {error}"));
        return Some(
            finding.help("remove that obstacle before the daemon restarts, or its connections may end"),
        );
    }
    if repair.seconds_ago > RECENT.as_secs() {
        return None;
    }
    let why = format!(
        "that was {} s ago, and lb has put it back {} in all",
        repair.seconds_ago,
        count(repair.count, "time")
    );
    Some(finding.because(why).help(
        "find what does it, such as a network manager or a script, and have it leave lb's things alone",
    ))
}

fn handshakes(service: &ServiceStatus) -> Option<Finding> {
    let failing = || service.backends.iter().filter_map(|it| Some((it.backend(), it.failing_handshakes?)));
    let (first, handshakes) = failing().next()?;
    let backends: Vec<_> = failing().map(|(backend, _)| backend).collect();
    let rest = if backends.len() > 1 { format!(" and {} more", backends.len() - 1) } else { String::new() };
    let finding = Finding::warning("handshakes", format!("service {}, {first}{rest}: clients cannot connect", service.name))
        .because(handshakes)
        .help("on the backend, check the route back to the clients, the firewall, rp_filter and the listen queue; drain it meanwhile");
    Some(Finding { backends, ..finding })
}

pub fn hidden_ports(config: &Config, topology: &Topology) -> Vec<Finding> {
    let help = "leave those ports out of the VIP, or give the service an address of its own";
    match net::hidden_ports(config, &net::own_vips(config, topology)) {
        Ok(all) => all.iter().map(|it| Finding::warning("hidden_ports", it.to_string()).help(help)).collect(),
        Err(error) => {
            vec![Finding::unchecked("hidden_ports", "the host's ports that a VIP hides").because(error)]
        }
    }
}

pub fn shared_nat_ports(config: &Config, topology: &Topology) -> Option<Finding> {
    if !config.translates() {
        return None;
    }
    let host = match net::read_host_ports() {
        Ok(host) => host,
        Err(error) => return Some(Finding::unchecked("nat", "the ports that NAT may use").because(error)),
    };
    if !NatPlan::new(config, &topology.own_addresses(), &host).shares_ports(config) {
        return None;
    }
    Some(Finding { severity: Severity::Warning, ..Finding::of_problem("nat", NatPlan::sharing_warning()) })
}

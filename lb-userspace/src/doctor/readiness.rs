//! The daemon's own answer to whether this node can serve.

use std::fmt;

use lb_host::nic::finding::{Finding, Report, Severity};
use lb_model::api::Status;
use lb_model::config::ServiceName;
use lb_model::problem::printable;
use lb_model::readiness::{Cause, Obstacle};
use serde::Serialize;

/// Obstacles that the text lists.
const SHOWN: usize = 8;

/// A report, headed by what the daemon does not serve.
#[derive(Serialize)]
pub struct Examination {
    #[serde(flatten)]
    pub report: Report,
    not_serving: Vec<Unserved>,
}

#[derive(Serialize)]
struct Unserved {
    /// None for the whole node.
    service: Option<ServiceName>,
    #[serde(flatten)]
    obstacle: Obstacle,
}

impl Examination {
    /// Adds a finding for each cause that no other finding has the remedy for.
    pub fn new(mut report: Report, status: Option<&Status>) -> Self {
        let not_serving = status.map(unserved).unwrap_or_default();
        let mut causes = Vec::new();
        for unserved in &not_serving {
            if !causes.contains(&unserved.obstacle.cause) {
                causes.push(unserved.obstacle.cause);
                report.findings.extend(unserved.finding(&report.findings));
            }
        }
        Self { report, not_serving }
    }
}

fn unserved(status: &Status) -> Vec<Unserved> {
    let is_the_nodes = status.services.iter().all(|it| it.obstacle == status.obstacle);
    if is_the_nodes {
        return Vec::from_iter(status.obstacle.clone().map(|obstacle| Unserved { service: None, obstacle }));
    }
    let each = status.services.iter();
    each.filter_map(|it| Some(Unserved { service: Some(it.name.clone()), obstacle: it.obstacle.clone()? }))
        .collect()
}

impl Unserved {
    fn finding(&self, others: &[Finding]) -> Option<Finding> {
        let (checks, help): (&[&str], _) = match self.obstacle.cause {
            // The first two are the operator's own wish, and the third has a finding.
            Cause::Drained | Cause::Stopping | Cause::Starting => return None,
            Cause::NoInterface | Cause::NotAttached => (&["interface", "link"], "the daemon's log says more"),
            Cause::LinkDown => {
                (&["interface", "link", "next_hop"], "bring the link up, with its addresses and routes")
            }
            Cause::NoAddress | Cause::NotAnnounced => {
                (&[], "check that the interface has this IP family on; the daemon keeps trying")
            }
            Cause::NoBackend => (&["pool"], "add a backend, or enable one"),
            Cause::NoNextHop => (&["next_hop"], "`lb status` has each backend's reason"),
            Cause::BackendsDown => (&["health", "backend_vip"], "`lb status` has each backend's reason"),
            Cause::NatFull => {
                (&[], "raise max_nat_flows if `lb status` shows the table full; else add nat_sources")
            }
            Cause::Damaged => (&[], "stop it with SIGTERM, which ends its connections, and start it again"),
            _ => (&[], "`lb status` and the daemon's log say more"),
        };
        if others.iter().any(|it| it.severity == Severity::Fault && checks.contains(&it.check)) {
            return None;
        }
        let what = match &self.service {
            Some(service) => format!("this node cannot serve service {service}"),
            None => "this node cannot serve".into(),
        };
        Some(Finding::fault("readiness", what).because(&self.obstacle).help(help))
    }
}

impl fmt::Display for Examination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Unserved { service, obstacle } in self.not_serving.iter().take(SHOWN) {
            let service = service.as_ref().map(|it| format!(" {it}")).unwrap_or_default();
            writeln!(f, "not serving{service}: {}", printable(&obstacle.text))?;
        }
        if self.not_serving.len() > SHOWN {
            writeln!(f, "and {} more services", self.not_serving.len() - SHOWN)?;
        }
        self.report.fmt(f)
    }
}

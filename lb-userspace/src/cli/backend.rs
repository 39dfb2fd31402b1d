//! `lb backend`.

use std::time::{Duration, Instant};

use lb_model::api::{BackendRequest, BackendVerb, Edit, StatusQuery};
use lb_model::config::{BackendName, BackendSelector, Weight, parse_duration};
use lb_model::problem::Problem;
use lb_sources::etcd::Access;

use super::route::Route;
use super::wait::{self, Goal};
use crate::console::Common;
use crate::console::output::warn;

#[derive(clap::Args)]
pub struct Target {
    /// The backend's address or name; a bare address means all its ports
    #[arg(value_name = "ADDR")]
    address: BackendSelector,
    /// The service, by name or VIP
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// Act on every service that fits, as drain and enable do by default
    #[arg(long, conflicts_with = "service")]
    all_services: bool,
    #[command(flatten)]
    etcd: Access,
}

#[derive(clap::Subcommand)]
pub enum Verb {
    /// List the backends, one a line
    List {
        /// Only those of this service, by name or VIP
        #[arg(long, value_name = "NAME")]
        service: Option<String>,
    },
    /// Add a backend, or give one that is there another weight or name; it gets flows once it passes its check
    Add {
        #[command(flatten)]
        target: Target,
        /// Its share of new flows, from 0 to 65535 [default: 1]
        #[arg(long, value_name = "N", allow_negative_numbers = true)]
        weight: Option<Weight>,
        /// A name, which then works wherever its address does
        #[arg(long)]
        name: Option<BackendName>,
    },
    /// Send a backend no new flows, and let its present ones finish
    Drain {
        #[command(flatten)]
        target: Target,
        /// Return when its last live flow has ended
        #[arg(long)]
        wait: bool,
        /// Give up waiting after this long, such as 5m; the drain stays
        #[arg(long, value_name = "DURATION", requires = "wait", value_parser = parse_duration)]
        timeout: Option<Duration>,
        /// Reset the flows that are left after this long, such as 10m, also if this command has gone
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        deadline: Option<Duration>,
        /// Drain even a service's last usable backend
        #[arg(long)]
        force: bool,
    },
    /// Undo a drain
    Enable {
        #[command(flatten)]
        target: Target,
        /// Return once it is healthy and taking flows
        #[arg(long)]
        wait: bool,
        /// Give up waiting after this long, such as 30s; it stays enabled
        #[arg(long, value_name = "DURATION", requires = "wait", value_parser = parse_duration)]
        timeout: Option<Duration>,
    },
    /// Change a backend's share of new flows
    Weight {
        #[command(flatten)]
        target: Target,
        /// From 0 to 65535
        #[arg(value_name = "N", allow_negative_numbers = true)]
        weight: Weight,
    },
    /// Remove a backend that has no live flows
    Remove {
        #[command(flatten)]
        target: Target,
        /// Remove it even if that breaks flows
        #[arg(long)]
        force: bool,
    },
}

impl Target {
    fn request(&self) -> BackendRequest {
        let request = BackendRequest::new(self.address.clone());
        BackendRequest { service: self.service.clone(), all_services: self.all_services, ..request }
    }
}

pub fn run(verb: Verb, common: &Common) -> Result<(), Problem> {
    let (verb, request, target, goal) = match verb {
        Verb::List { service } => return super::lists::backends(service, common),
        Verb::Add { target, weight, name } => {
            (BackendVerb::Add, BackendRequest { name, weight, ..target.request() }, target, None)
        }
        Verb::Drain { target, wait, timeout, deadline, force } => {
            let deadline_seconds = deadline.map(|it| it.as_secs_f64().ceil() as u64);
            let request = BackendRequest { deadline_seconds, force, wait, ..target.request() };
            (BackendVerb::Drain, request, target, wait.then_some((Goal::Drained, timeout)))
        }
        Verb::Enable { target, wait, timeout } => (
            BackendVerb::Enable,
            BackendRequest { wait, ..target.request() },
            target,
            wait.then_some((Goal::Serving, timeout)),
        ),
        Verb::Weight { target, weight } => {
            (BackendVerb::Weight, BackendRequest { weight: Some(weight), ..target.request() }, target, None)
        }
        Verb::Remove { target, force } => {
            (BackendVerb::Remove, BackendRequest { force, ..target.request() }, target, None)
        }
    };
    let (route, started, output) = (Route::new(&target.etcd, common)?, Instant::now(), common.output());
    if let Route::Daemon(client) = &route {
        client.set_deadline(goal.and_then(|(_, timeout)| started.checked_add(timeout?)));
    }
    let mut receipt = route.edit(&Edit::Backend(verb, request))?;
    let Some((goal, timeout)) = goal else { return output.receipt(&receipt) };
    if goal == Goal::Serving {
        // The wait shows what stands in the way, for as long as it does.
        receipt.warnings.clear();
    }
    if common.json {
        warn(&receipt.warnings);
    } else {
        output.receipt(&receipt)?;
    }
    let outcome = match &route {
        Route::Daemon(client) => {
            let query = StatusQuery { service: target.service, backend: None };
            wait::until(goal, client, (query, &target.address, &receipt.changes), (started, timeout))
        }
        Route::Etcd(fleet) => wait::in_fleet(goal, fleet, &receipt.changes, (started, timeout)),
    };
    if common.json { output.conclude(&receipt, outcome, |_| String::new()) } else { outcome }
}

//! `lb backend`.

use std::time::{Duration, Instant};

use lb_model::api::{BackendRequest, BackendVerb, Edit, StatusQuery};
use lb_model::config::{BackendAddress, Weight, parse_duration};
use lb_model::problem::Problem;
use lb_sources::etcd::Access;

use super::route::Route;
use super::wait::{self, Goal};
use crate::console::Common;

#[derive(clap::Args)]
pub struct Target {
    /// The backend; a bare address means all its ports
    #[arg(value_name = "ADDR")]
    address: BackendAddress,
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
    /// Add a backend; it gets flows once it passes its check
    Add {
        #[command(flatten)]
        target: Target,
        /// Its share of new flows, from 0 to 65535 [default: 1]
        #[arg(long, value_name = "N", allow_negative_numbers = true)]
        weight: Option<Weight>,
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

pub fn run(verb: Verb, common: &Common) -> Result<(), Problem> {
    let (Verb::Add { target, .. }
    | Verb::Drain { target, .. }
    | Verb::Enable { target, .. }
    | Verb::Weight { target, .. }
    | Verb::Remove { target, .. }) = &verb;
    let route = Route::new(&target.etcd, common)?;
    let request = BackendRequest {
        address: target.address,
        service: target.service.clone(),
        all_services: target.all_services,
        weight: None,
        force: false,
        wait: false,
    };
    let (verb, request, goal) = match verb {
        Verb::Add { weight, .. } => (BackendVerb::Add, BackendRequest { weight, ..request }, None),
        Verb::Drain { wait, timeout, force, .. } => (
            BackendVerb::Drain,
            BackendRequest { force, wait, ..request },
            wait.then_some((Goal::Drained, timeout)),
        ),
        Verb::Enable { wait, timeout, .. } => (
            BackendVerb::Enable,
            BackendRequest { wait, ..request },
            wait.then_some((Goal::Serving, timeout)),
        ),
        Verb::Weight { weight, .. } => {
            (BackendVerb::Weight, BackendRequest { weight: Some(weight), ..request }, None)
        }
        Verb::Remove { force, .. } => (BackendVerb::Remove, BackendRequest { force, ..request }, None),
    };
    let started = Instant::now();
    if let Route::Daemon(client) = &route {
        client.set_deadline(goal.and_then(|(_, timeout)| started.checked_add(timeout?)));
    }
    let query = StatusQuery { service: request.service.clone(), backend: Some(request.address) };
    let mut receipt = route.edit(&Edit::Backend(verb, request))?;
    if let Some((Goal::Serving, _)) = goal {
        // The wait shows what stands in the way, for as long as it does.
        receipt.warnings.clear();
    }
    common.output().receipt(&receipt)?;
    let Some((goal, timeout)) = goal else { return Ok(()) };
    match &route {
        Route::Daemon(client) => wait::until(goal, client, &query, (started, timeout)),
        Route::Etcd(fleet) => wait::in_fleet(goal, fleet, &receipt.changes, (started, timeout)),
    }
}

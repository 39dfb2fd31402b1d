//! `lb backend`.

use std::time::{Duration, Instant};

use lb_model::api::{BackendRequest, Receipt, StatusQuery};
use lb_model::config::{BackendAddress, Weight, parse_duration};
use lb_model::problem::Problem;

use super::wait;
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
    let request = |Target { address, service, all_services }| BackendRequest {
        address,
        service,
        all_services,
        weight: None,
        force: false,
        wait: false,
    };
    let (route, request, goal) = match verb {
        Verb::Add { target, weight } => ("add", BackendRequest { weight, ..request(target) }, None),
        Verb::Drain { target, wait, timeout, force } => (
            "drain",
            BackendRequest { force, wait, ..request(target) },
            wait.then_some((wait::Goal::Drained, timeout)),
        ),
        Verb::Enable { target, wait, timeout } => (
            "enable",
            BackendRequest { wait, ..request(target) },
            wait.then_some((wait::Goal::Serving, timeout)),
        ),
        Verb::Weight { target, weight } => {
            ("weight", BackendRequest { weight: Some(weight), ..request(target) }, None)
        }
        Verb::Remove { target, force } => ("remove", BackendRequest { force, ..request(target) }, None),
    };
    let client = common.client()?;
    let started = Instant::now();
    client.set_deadline(goal.and_then(|(_, timeout)| started.checked_add(timeout?)));
    let mut receipt: Receipt = client.post(&format!("backend/{route}"), &request)?;
    if let Some((wait::Goal::Serving, _)) = goal {
        // The wait shows what stands in the way, for as long as it does.
        receipt.warnings.clear();
    }
    common.output().receipt(&receipt)?;
    let query = StatusQuery { service: request.service, backend: Some(request.address) };
    goal.map_or(Ok(()), |(goal, timeout)| wait::until(goal, &client, &query, (started, timeout)))
}

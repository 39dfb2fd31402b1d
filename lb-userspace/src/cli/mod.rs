//! The command line.
//! It may use every other module.

mod access;
mod agent;
mod backend;
mod capture;
mod checks;
mod config;
mod deny;
mod discovery;
mod drains;
mod events;
mod explain;
mod fleet;
mod flows;
mod import;
mod keygen;
mod lists;
mod manuals;
mod node;
mod peers;
mod picking;
mod route;
mod run;
mod service;
mod status;
mod table;
mod trace;
mod wait;

use std::process::ExitCode;

use clap::error::ContextValue;
use clap::{Parser, Subcommand};
use lb_model::problem::{Kind, Problem, escaped};

use crate::console::{Common, Output, output};

const FIRST_MINUTE: &str = "\
To see it work, in private namespaces:
  lb demo

To balance a VIP over two backends, then change the pool:
  lb run --iface eth0 --vip 203.0.113.10:80 --backend 10.0.1.1 --backend 10.0.1.2
  lb backend add 10.0.1.3
  lb backend drain 10.0.1.1 --wait
  lb status";

/// A layer-4 load balancer on XDP that keeps connections through pool changes
#[derive(Parser)]
#[command(name = "lb", version, after_help = FIRST_MINUTE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
enum Command {
    /// Attach to interfaces and balance, until stopped
    Run(Box<run::Args>),
    /// List backends; add, drain, enable, reweight or remove one
    #[command(subcommand)]
    Backend(backend::Verb),
    /// List services; add or remove one
    #[command(subcommand)]
    Service(service::Verb),
    /// Keep sources from every VIP, or list those that are
    #[command(subcommand)]
    Deny(deny::Verb),
    /// Take this balancer out of its fleet, or put it back
    #[command(subcommand)]
    Node(node::Verb),
    /// Write the key with which peers prove themselves to each other, for flow sync
    Keygen(keygen::Args),
    /// Show interfaces, services, backends, health, flows and drops
    Status(status::Args),
    /// Show a service's lookup table
    Table(table::Args),
    /// Say where a flow goes, and why
    Explain(explain::Args),
    /// List the tracked flows, or end some
    Flows(flows::Args),
    /// Show what has changed, when, and who did it
    Events(events::Args),
    /// Show what becomes of each packet for a VIP, which tcpdump cannot see
    Trace(trace::Args),
    /// Watch rates, health, drains and drops, live
    Top(crate::top::Args),
    /// Look for what keeps packets from flowing, and say how to fix it
    Doctor(crate::doctor::Args),
    /// Check or convert a config file, store one for a fleet, or print the config in force
    #[command(subcommand)]
    Config(config::Verb),
    /// Apply the config file again
    Reload(config::ReloadArgs),
    /// Remove all that a dead daemon or agent left attached, which ends its connections
    Detach,
    /// On a backend: hold VIPs, and unwrap the balancers' tunnels
    Agent(agent::Args),
    /// Watch connections survive pool changes, in private namespaces
    Demo(crate::demo::Args),
    /// Measure packet rates, in private namespaces
    Bench(crate::bench::Args),
    /// Compare the hashing algorithms on a pool and a change to it; needs no root
    Simulate(crate::simulate::Args),
    /// Write man pages or shell completions
    Generate(manuals::Args),
}

/// clap repeats a wrong argument as it was given.
fn quoting_safely(mut error: clap::Error) -> clap::Error {
    let given: Vec<_> = error.context().map(|(kind, value)| (kind, value.clone())).collect();
    let has_control = std::env::args_os().any(|it| it.to_string_lossy().contains(char::is_control));
    for (kind, value) in given.into_iter().filter(|_| has_control) {
        match value {
            ContextValue::String(text) => _ = error.insert(kind, ContextValue::String(escaped(&text))),
            // Its tips repeat the argument too.
            ContextValue::StyledStrs(_) => _ = error.remove(kind),
            _ => {}
        }
    }
    error
}

fn refuse(error: &clap::Error) -> ! {
    if error.use_stderr() {
        let text = error.render().to_string();
        let mistake = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        let mistake = mistake.split_whitespace().collect::<Vec<_>>().join(" ");
        let (error, help) = mistake.split_once(" help: ").unwrap_or((&mistake, "see --help"));
        let problem = Problem::new(error).help(help);
        Output { is_json: std::env::args_os().any(|it| it == "--json") }.failure(&problem.kind(Kind::Usage));
    }
    error.exit()
}

pub fn main() -> ExitCode {
    if let Some(code) = lb_host::programs::runner::main() {
        return code;
    }
    let Cli { command, common } = Cli::try_parse().unwrap_or_else(|error| refuse(&quoting_safely(error)));
    let outcome = match command {
        Command::Run(args) => run::run(*args, &common),
        Command::Backend(verb) => backend::run(verb, &common),
        Command::Service(verb) => service::run(verb, &common),
        Command::Deny(verb) => deny::run(verb, &common),
        Command::Status(args) => status::run(args, &common),
        Command::Node(verb) => node::run(&verb, &common),
        Command::Keygen(args) => keygen::run(&args, &common),
        Command::Flows(args) => flows::run(args, &common),
        Command::Events(args) => events::run(&args, &common),
        Command::Trace(args) => trace::run(args, &common),
        Command::Table(args) => table::run(args, &common),
        Command::Explain(args) => explain::run(&args, &common),
        Command::Config(verb) => config::run(verb, &common),
        Command::Reload(args) => config::reload(&args, &common),
        Command::Bench(args) => crate::bench::run(&args, common.output()).map_err(Problem::from),
        Command::Agent(args) => agent::run(args, &common),
        Command::Detach => run::detach(&common),
        Command::Top(args) => crate::top::run(&args, &common),
        Command::Doctor(args) => crate::doctor::run(&args, &common),
        Command::Simulate(args) => crate::simulate::run(&args, &common),
        Command::Generate(args) => manuals::run(&args, <Cli as clap::CommandFactory>::command()),
        Command::Demo(args) => crate::demo::run(&args, common.json).map_err(Problem::from),
    };
    if let Err(problem) = &outcome {
        common.output().failure(problem);
        output::note(format_args!("error: {problem}"));
    }
    lb_daemon::log::flush();
    let Err(problem) = outcome else { return ExitCode::SUCCESS };
    ExitCode::from(match problem.kind {
        Kind::Failure | Kind::NotFound | Kind::NoDaemon => 1,
        Kind::Usage => 2,
        Kind::Timeout => 3,
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_commands_and_their_flags_are_consistent() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}

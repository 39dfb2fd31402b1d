//! `lb bench`.
//! Measures the data path and the daemon. Of this crate, it uses `lab`, `client` and `console`.

mod costs;
mod daemon;
mod generator;
mod live;
mod looping;
mod pktgen;
mod rates;
mod report;
mod send;
mod subject;
mod sync;
mod traffic;
mod trial;
mod wire;
mod workload;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use lb_daemon::{Capability, require};

use crate::console::{Output, note};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    rates: rates::Args,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Compare the program's cost per packet across modes, families, numbers of services and kinds of traffic
    Costs(costs::Args),
    /// Measure the daemon with a large config: start-up, changes, CPU and memory
    Daemon(daemon::Args),
    /// Measure flow sync between two nodes: its cost in a steady pool, a snapshot, and a high rate of new NAT flows
    Sync(sync::Args),
    /// Send UDP to a balancer from this machine's NIC, with pktgen, for a bounded time
    Send(send::Args),
}

pub fn run(args: &Args, output: Output) -> Result<()> {
    require("bench", Capability::FOR_LAB)?;
    match &args.command {
        None => rates::run(&args.rates, output),
        Some(Command::Costs(args)) => costs::run(args, output),
        Some(Command::Daemon(args)) => daemon::run(args, output.is_json),
        Some(Command::Sync(args)) => sync::run(args, output),
        Some(Command::Send(args)) => send::run(args, output),
    }
}

/// A bar on a terminal, and elsewhere a line for each step.
struct Progress(ProgressBar);

impl Progress {
    fn new(steps: usize) -> Self {
        let style =
            ProgressStyle::with_template("{bar:30} {msg}").unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(
            ProgressBar::new(steps as u64).with_style(style).with_finish(indicatif::ProgressFinish::AndClear),
        )
    }

    fn step(&self, what: String) {
        if self.0.is_hidden() {
            note(format_args!("[{}/{}] {what}", self.0.position() + 1, self.0.length().unwrap_or(0)));
        }
        self.0.set_message(what);
        self.0.inc(1);
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or(0.0)
}

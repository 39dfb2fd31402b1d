//! `lb bench`.

mod daemon;

use anyhow::Result;

use crate::daemon::{Capability, require};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    subject: Subject,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// Measure the daemon with a large config: start-up, changes, CPU and memory
    Daemon(daemon::Args),
}

pub fn run(args: &Args, is_json: bool) -> Result<()> {
    require("bench", Capability::FOR_LAB)?;
    match &args.subject {
        Subject::Daemon(args) => daemon::run(args, is_json),
    }
}

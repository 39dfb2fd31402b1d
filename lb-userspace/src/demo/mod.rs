//! `lb demo`: real connections through the real program, in private namespaces.
//! Of this crate, it uses `lab` and `console`.

mod fleet;
mod keep;
mod pool;
mod relay;
mod story;

use std::path::PathBuf;

use anyhow::Result;
use lb_daemon::{Capability, require};

use self::story::Story;
use crate::lab::Interrupt;

#[derive(clap::Args)]
#[expect(clippy::struct_excessive_bools, reason = "they are flags")]
pub struct Args {
    /// Leave the lab up, and print commands to try and the status page's address
    #[arg(long)]
    keep: bool,
    /// Show three balancers, one of which fails in the middle of a pool change, with NAT flows too
    #[arg(long, conflicts_with_all = ["keep", "stop"])]
    fleet: bool,
    /// Take down the lab that --keep left
    #[arg(long, conflicts_with = "keep")]
    stop: bool,
    /// Where a kept lab has its socket and namespaces
    #[arg(long, value_name = "DIR", default_value = keep::DEFAULT_FOLDER)]
    dir: PathBuf,
    /// Be the process that holds a kept lab
    #[arg(long, hide = true)]
    hold: bool,
}

pub fn run(args: &Args, is_json: bool) -> Result<()> {
    require("demo", Capability::FOR_LAB)?;
    if args.stop {
        return keep::stop(&args.dir);
    }
    let interrupt = Interrupt::watch()?;
    if args.keep && !args.hold {
        return keep::start_holder(&interrupt);
    }
    let folder = args.hold.then(|| keep::Folder::claim(&args.dir)).transpose()?;
    let mut story = Story::new(is_json, interrupt.clone());
    let stage = if args.fleet { fleet::play(&mut story) } else { pool::play(&mut story, args.keep) }?;
    story.end()?;
    let held = folder.as_ref().map_or(Ok(()), |folder| folder.hold(&stage, &interrupt));
    // `--stop` returns when the folder is released.
    drop(stage);
    held
}

//! `lb doctor`.

use crate::cli::Common;
use crate::problem::Problem;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: &Args, _: &Common) -> Result<(), Problem> {
    Err(Problem::new("this command is not available yet"))
}

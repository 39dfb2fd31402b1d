//! `lb generate`.

use crate::problem::Problem;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: &Args, _: clap::Command) -> Result<(), Problem> {
    Err(Problem::new("this command is not available yet"))
}

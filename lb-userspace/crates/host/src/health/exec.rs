//! The `exec` check.

use std::io;

use lb_model::api::ProgramPurpose;
use lb_model::config::ExecCheck;

use super::failure::{Failure, Outcome};
use super::spec::ProbeSpec;
use crate::programs::{Ending, Job, Programs};

pub async fn check(check: &ExecCheck, spec: &ProbeSpec, programs: &Programs) -> Outcome {
    let mut variables =
        vec![("LB_BACKEND", spec.backend.to_string()), ("LB_ADDRESS", spec.target.ip().to_string())];
    if spec.target.port() != 0 {
        variables.push(("LB_PORT", spec.target.port().to_string()));
    }
    let job = Job {
        purpose: ProgramPurpose::Check,
        command: &check.command,
        variables: &variables,
        timeout: spec.check.timing.timeout,
        passing: &check.statuses,
    };
    match programs.run(job).await {
        Ending::Passed => Ok(()),
        Ending::Failed(why) | Ending::TimedOut(why) => Err(Failure::backend(why)),
        Ending::NotRun(why) => Err(Failure::Local(io::Error::other(why))),
    }
}

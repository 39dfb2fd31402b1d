//! Runs the programs of `exec` checks and `notify`: only from one folder, unprivileged, for a limited time and a few at once.
//!
//! The daemon starts a `runner` for each, which is this binary again. The runner gives up its privileges, starts the program,
//! and ends it with all its children.

mod account;
mod folder;
mod notifier;
pub mod runner;

use std::io;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use lb_model::api::{ProgramPurpose, ProgramRuns, ProgramTrouble, ProgramsStatus};
use lb_model::config::{CommandLine, Config};
use lb_model::problem::Problem;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::pipe;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

pub use self::account::{Account, keep_capabilities};
pub use self::folder::Folder;
pub use self::notifier::Notifier;
use self::runner::{Exit, Order, Report};

/// Each purpose has its own limit, so that checks that hang do not hold up the news of it.
const MAX_CHECKS: usize = 32;
const MAX_NOTIFIES: usize = 8;
/// How long after a program's time limit its runner must have reported.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);
const TROUBLES_KEPT: usize = 64;

pub struct Job<'a> {
    pub purpose: ProgramPurpose,
    pub command: &'a CommandLine,
    pub variables: &'a [(&'static str, String)],
    /// It counts from the program's start, so a wait for its turn cannot fail a check.
    pub timeout: Duration,
    /// The exit statuses that count as success.
    pub passing: &'a [RangeInclusive<u16>],
}

/// Each text names the program, and says what happened.
pub enum Ending {
    Passed,
    Failed(String),
    TimedOut(String),
    NotRun(String),
}

struct Lane {
    turns: Arc<Semaphore>,
    runs: Mutex<ProgramRuns>,
}

impl Lane {
    fn new(limit: usize) -> Self {
        let runs = ProgramRuns { limit: limit as u64, ..ProgramRuns::default() };
        Self { turns: Arc::new(Semaphore::new(limit)), runs: Mutex::new(runs) }
    }

    fn status(&self) -> ProgramRuns {
        let runs = self.runs.lock().clone();
        ProgramRuns { running: runs.limit - self.turns.available_permits() as u64, ..runs }
    }
}

pub struct Programs {
    folder: Folder,
    account: Account,
    checks: Lane,
    notifies: Lane,
    troubles: Mutex<Vec<ProgramTrouble>>,
}

/// Refuses a config that names a program which cannot be run. Those that `before` names too are passed over, so that a
/// program that has been deleted blocks no other change.
pub fn admit(programs: Option<&Programs>, before: &Config, config: &Config) -> Result<(), Problem> {
    let mut known: FxHashSet<_> = before.programs().collect();
    for service in &config.services {
        for CommandLine { program, .. } in service.commands().filter(|it| known.insert(&it.program)) {
            let refusal = Problem::new(format!("service {} cannot run {program}", service.name));
            let Some(programs) = programs else {
                return Err(refusal
                    .because("this daemon was started without --allow-exec, so it runs no programs")
                    .help(
                        "put the program in a folder of its own, and start `lb run` with --allow-exec DIR",
                    ));
            };
            programs.folder.find(program).map_err(|it| Problem {
                cause: Some(it.error),
                help: it.help,
                ..refusal
            })?;
        }
    }
    Ok(())
}

impl Programs {
    pub fn new(folder: &Path, account: Account) -> Result<Self, Problem> {
        Ok(Self {
            folder: Folder::open(folder)?,
            account,
            checks: Lane::new(MAX_CHECKS),
            notifies: Lane::new(MAX_NOTIFIES),
            troubles: Mutex::default(),
        })
    }

    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    pub fn status(&self, config: &Config) -> ProgramsStatus {
        let mut troubles = self.troubles.lock().clone();
        troubles.retain(|trouble| config.programs().any(|program| *program == trouble.program));
        ProgramsStatus {
            folder: self.folder.path().display().to_string(),
            user: self.account.name().to_owned(),
            checks: self.checks.status(),
            notify: self.notifies.status(),
            troubles,
        }
    }

    fn lane(&self, purpose: ProgramPurpose) -> &Lane {
        match purpose {
            ProgramPurpose::Check => &self.checks,
            ProgramPurpose::Notify => &self.notifies,
        }
    }

    /// Waits for its turn first. It must not be cancelled.
    pub async fn run(&self, job: Job<'_>) -> Ending {
        let lane = self.lane(job.purpose);
        lane.runs.lock().waiting += 1;
        let turn = Arc::clone(&lane.turns).acquire_owned().await.expect("the semaphore is never closed");
        lane.runs.lock().waiting -= 1;
        let ending = match self.start(&job, turn).await {
            Ok(report) => judge(&job, report),
            Err(error) => Ending::NotRun(error.to_string()),
        };
        self.record(&job, &ending);
        ending
    }

    async fn start(&self, job: &Job<'_>, turn: OwnedSemaphorePermit) -> io::Result<Report> {
        // Each time, since a link may have been changed.
        let path =
            self.folder.find(&job.command.program).map_err(|problem| io::Error::other(problem.error))?;
        let order = Order {
            purpose: job.purpose,
            account: self.account.clone(),
            path,
            arguments: job.command.arguments.clone(),
            variables: job
                .variables
                .iter()
                .map(|(name, value)| ((*name).to_owned(), value.clone()))
                .collect(),
            timeout: job.timeout,
        };
        let (writer, reader) = pipe::pipe()?;
        let mut runner = order.start(writer.into_blocking_fd()?)?;
        let (mut reader, mut line) = (BufReader::new(reader), String::new());
        timeout(job.timeout + REPORT_TIMEOUT, reader.read_line(&mut line)).await.ok();
        // A process that is stuck in the kernel outlives the report, and still counts against the limit.
        tokio::spawn(async move {
            tokio::io::copy_buf(&mut reader, &mut tokio::io::sink()).await.ok();
            drop(turn);
            tokio::task::spawn_blocking(move || runner.wait());
        });
        let lost = |_| io::Error::other(format!("the runner of {} gave no result", job.command.program));
        serde_json::from_str(&line).map_err(lost)
    }

    fn record(&self, job: &Job, ending: &Ending) {
        let mut runs = self.lane(job.purpose).runs.lock();
        let (count, why) = match ending {
            Ending::Passed => (&mut runs.passed, None),
            Ending::Failed(why) => (&mut runs.failed, Some(why)),
            Ending::TimedOut(why) => (&mut runs.timed_out, Some(why)),
            Ending::NotRun(why) => (&mut runs.not_run, Some(why)),
        };
        *count += 1;
        let (purpose, program, mut troubles) = (job.purpose, &job.command.program, self.troubles.lock());
        troubles.retain(|it| (it.purpose, &it.program) != (purpose, program));
        // A check that fails has done its job, and shows in its backend's health.
        if let Some(why) = why
            && (purpose == ProgramPurpose::Notify || matches!(ending, Ending::NotRun(_)))
        {
            if troubles.len() == TROUBLES_KEPT {
                troubles.remove(0);
            }
            troubles.push(ProgramTrouble { purpose, program: program.clone(), error: why.clone() });
        }
    }
}

fn judge(job: &Job, Report { exit, output }: Report) -> Ending {
    let program = &job.command.program;
    let output = if output.is_empty() { output } else { format!(": {output}") };
    match exit {
        Exit::Status(status) if job.passing.iter().any(|range| range.contains(&status)) => Ending::Passed,
        Exit::Status(status) => Ending::Failed(format!("{program} exited with status {status}{output}")),
        Exit::Signal(signal) => Ending::Failed(format!("{program} was killed by signal {signal}{output}")),
        Exit::TimedOut => {
            let limit = humantime::format_duration(job.timeout);
            Ending::TimedOut(format!("{program} did not end within {limit}{output}"))
        }
        Exit::NotRun(why) => Ending::NotRun(why),
    }
}

//! `--wait`: follows a backend until it has drained, or takes flows.

mod daemon;
mod fleet;
mod left;

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use lb_model::problem::{Kind, Problem, escaped};

pub use self::daemon::until;
pub use self::fleet::in_fleet;
use crate::client::SILENCE_TIMEOUT;
use crate::console::output::note;

const POLL: Duration = Duration::from_millis(200);
/// How long the daemon may be away, as it is during a restart.
const ABSENCE: Duration = Duration::from_secs(30);
/// The least time between progress lines that cannot overwrite each other.
const LOG_GAP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Drained,
    Serving,
}

pub enum Progress {
    Waiting(String),
    Done(String),
}

fn undone(what: &str) -> Problem {
    Problem::new(format!("the backend was {what} while this waited")).help("`lb status` shows its state")
}

fn unlisted() -> Problem {
    Problem::new("the backend's drain has ended, but it is in no service, so it takes no flows")
        .help("put it back in the config, or run `lb backend add`")
}

fn weightless() -> Problem {
    Problem::new("the backend is enabled, but its weight is 0").help("give it one with `lb backend weight`")
}

/// Asks the daemon, through its restarts, until `judge` finds the wait over.
pub fn poll<Answer>(
    ask: impl Fn() -> Result<Answer, Problem>,
    mut judge: impl FnMut(Answer) -> Result<Progress, Problem>,
    (started, timeout): (Instant, Option<Duration>),
) -> Result<(), Problem> {
    let (mut line, mut answered) = (ProgressLine::default(), Instant::now());
    loop {
        let asked = Instant::now();
        let state = match ask() {
            Ok(answer) => {
                answered = Instant::now();
                match judge(answer)? {
                    Progress::Waiting(state) => state,
                    Progress::Done(state) => {
                        drop(line);
                        note(state);
                        return Ok(());
                    }
                }
            }
            // The daemon is there but silent, and the client has waited for it already.
            Err(problem) if problem.kind == Kind::NoDaemon && asked.elapsed() >= SILENCE_TIMEOUT => {
                return Err(problem);
            }
            Err(problem)
                if problem.kind == Kind::Timeout
                    || matches!(problem.kind, Kind::Failure | Kind::NoDaemon)
                        && answered.elapsed() < ABSENCE =>
            {
                "the daemon is not answering".into()
            }
            Err(problem) => return Err(problem),
        };
        if let Some(timeout) = timeout.filter(|&timeout| started.elapsed() >= timeout) {
            return Err(Problem::new(format!(
                "gave up waiting after {}: {state}",
                humantime::format_duration(timeout)
            ))
            .help("the change stays; run the command again to wait longer")
            .kind(Kind::Timeout));
        }
        line.show(state);
        // Each answer costs the daemon a scan of the flow table.
        let left = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(started.elapsed()));
        std::thread::sleep((asked.elapsed() * 5).clamp(POLL, Duration::from_secs(2)).min(left));
    }
}

#[derive(Default)]
struct ProgressLine(Option<(String, Instant)>);

impl ProgressLine {
    fn show(&mut self, state: String) {
        let is_terminal = std::io::stderr().is_terminal();
        if self
            .0
            .as_ref()
            .is_some_and(|(shown, at)| *shown == state || !is_terminal && at.elapsed() < LOG_GAP)
        {
            return;
        }
        if is_terminal {
            write!(std::io::stderr(), "\r\x1b[K{}", escaped(&state)).ok();
        } else {
            note(&state);
        }
        self.0 = Some((state, Instant::now()));
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.0.is_some() && std::io::stderr().is_terminal() {
            write!(std::io::stderr(), "\r\x1b[K").ok();
        }
    }
}

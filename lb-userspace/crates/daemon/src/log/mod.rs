//! The log of `lb run` and `lb agent`: one line for each event, on stderr. Its reader can never hold them up.
//! It uses no other module.

mod queue;

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lb_model::problem::escaped;
use tracing::field::Field;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use self::queue::Queue;

/// For the last lines to be read when the process ends.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// Unset if stderr is a regular file. That has no reader to wait for, and written directly it loses no line in a crash.
static QUEUE: OnceLock<Arc<Queue>> = OnceLock::new();

/// Takes one whole line in each write.
struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match QUEUE.get() {
            Some(queue) => queue.push(line),
            None => io::stderr().write_all(line)?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Any field may hold a path, or what a backend or etcd has said.
fn write_field(line: &mut Writer, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = escaped(&format!("{value:?}"));
    match field.name() {
        "message" => line.write_str(&value),
        // Where a record of the `log` crate came from.
        name if name.starts_with("log.") => Ok(()),
        name => write!(line, "{name}={value}"),
    }
}

pub fn start(is_json: bool) {
    let stderr = io::stderr().as_fd().try_clone_to_owned().map(std::fs::File::from);
    if let Ok(stderr) = stderr
        && !stderr.metadata().is_ok_and(|it| it.is_file())
        && let Ok(queue) = Queue::start(stderr, |lines| {
            tracing::warn!(lines, "dropped lines of the log, which was not being read");
        })
    {
        QUEUE.set(queue).ok();
    }
    let log = tracing_subscriber::fmt().with_writer(|| Stderr);
    let log = log.with_target(false).log_internal_errors(false);
    // These libraries log each failed try, and lb logs once what follows from those.
    let quiet = ["kube", "hickory"].map(|library| (library, LevelFilter::OFF));
    let targets = Targets::new().with_default(LevelFilter::INFO).with_targets(quiet);
    if is_json {
        log.json().flatten_event(true).finish().with(targets).init();
        return;
    }
    let log = log.fmt_fields(debug_fn(write_field).delimited(" "));
    if std::env::var_os("JOURNAL_STREAM").is_some() && !io::stderr().is_terminal() {
        log.with_ansi(false).without_time().finish().with(targets).init();
    } else {
        log.with_ansi(io::stderr().is_terminal()).finish().with(targets).init();
    }
}

/// Writes a line to stderr, after those of the log.
pub fn write_line(line: &str) {
    Stderr.write_all(format!("{line}\n").as_bytes()).ok();
}

pub fn flush() {
    if let Some(queue) = QUEUE.get() {
        queue.flush(FLUSH_TIMEOUT);
    }
}

/// Since the process started.
pub fn dropped_lines() -> u64 {
    QUEUE.get().map_or(0, |queue| queue.dropped())
}

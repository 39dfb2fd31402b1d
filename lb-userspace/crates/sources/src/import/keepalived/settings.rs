//! What a virtual server hands down to its real servers, and they to their checkers.

use std::num::NonZeroU8;
use std::time::Duration;

use lb_model::config::Timing;
use lb_model::problem::Problem;

use super::statement::{Statement, Suffix};
use crate::import::notes::Notes;

const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST_INTERVAL: Duration = Duration::from_hours(1);
pub const LONGEST_TIMEOUT: Duration = Duration::from_mins(1);
const MAX_RETRIES: u8 = u8::MAX - 1;

#[derive(Clone)]
pub struct Settings {
    pub interval: Duration,
    pub timeout: Duration,
    /// None: the checker's own default.
    retries: Option<u8>,
    retry_interval: Option<Duration>,
    pub host: Option<String>,
    /// `alpha`. lb always starts a backend as down, so this decides only which scripts run at the start.
    pub starts_down: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let (interval, timeout) = (Duration::from_mins(1), Duration::from_secs(5));
        Self { interval, timeout, retries: None, retry_interval: None, host: None, starts_down: false }
    }
}

impl Settings {
    /// Whether the statement is one of these.
    pub fn take(&mut self, statement: &Statement, notes: &mut Notes) -> Result<bool, Problem> {
        match statement.keyword.as_str() {
            "delay_loop" => {
                self.interval = positive(statement, LONGEST_INTERVAL, notes)?.unwrap_or(self.interval);
            }
            "connect_timeout" => {
                self.timeout = positive(statement, LONGEST_TIMEOUT, notes)?.unwrap_or(self.timeout);
            }
            "delay_before_retry" => {
                let delay =
                    statement.seconds(notes)?.map(|it| within(it, LONGEST_INTERVAL, statement, notes));
                self.retry_interval = delay.or(self.retry_interval);
            }
            "retry" => {
                let retries = statement.number(1..=u32::MAX, Suffix::IsInvalid, notes)?;
                self.set_retries(retries, statement, notes);
            }
            "virtualhost" => self.host = Some(statement.value(notes)?.to_owned()),
            "warmup" => notes.left_out(&statement.line, "lb checks each backend at once"),
            "alpha" => self.starts_down = statement.switch(notes).unwrap_or(self.starts_down),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// A checker's own `retry`, which may be 0.
    pub fn take_retries(&mut self, statement: &Statement, notes: &mut Notes) -> Result<(), Problem> {
        let retries = statement.number(0..=u32::MAX, Suffix::IsDropped, notes)?;
        self.set_retries(retries, statement, notes);
        Ok(())
    }

    fn set_retries(&mut self, retries: Option<u32>, statement: &Statement, notes: &mut Notes) {
        let Some(retries) = retries else { return };
        if retries > MAX_RETRIES.into() {
            notes.changed(&statement.line, format!("becomes lb's limit of {MAX_RETRIES}"));
        }
        self.retries = Some(retries.min(MAX_RETRIES.into()) as u8);
    }

    /// Each kind of checker has its own defaults for retries.
    pub fn timing(&self, retries: u8, retry_interval: Duration) -> Timing {
        let retries = self.retries.unwrap_or(retries);
        Timing {
            interval: self.interval,
            retry_interval: if retries == 0 {
                None
            } else {
                Some(self.retry_interval.unwrap_or(retry_interval))
            },
            timeout: self.timeout,
            rise: NonZeroU8::MIN,
            fall: NonZeroU8::MIN.saturating_add(retries),
        }
    }
}

fn positive(
    statement: &Statement,
    longest: Duration,
    notes: &mut Notes,
) -> Result<Option<Duration>, Problem> {
    let given = statement.seconds(notes)?;
    if given == Some(Duration::ZERO) {
        statement.ignore("it must be above 0", notes);
        return Ok(None);
    }
    Ok(given.map(|it| within(it, longest, statement, notes)))
}

pub fn within(given: Duration, longest: Duration, statement: &Statement, notes: &mut Notes) -> Duration {
    let allowed = given.clamp(SHORTEST, longest);
    if allowed != given {
        notes.changed(
            &statement.line,
            format!("becomes lb's limit of {}", humantime::format_duration(allowed)),
        );
    }
    allowed
}

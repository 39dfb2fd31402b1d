//! `lb top`: the daemon's status, read at an interval and shown as rates.
//! Of this crate, it uses `client` and `console`.

mod figures;
mod meter;
mod screen;
mod table;
mod terminal;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use lb_model::api::{Status, StatusQuery};
use lb_model::config::parse_duration;
use lb_model::problem::{Kind, Problem};

use self::meter::Meter;
use crate::client::Client;
use crate::console::{Common, warn};

#[derive(clap::Args)]
#[command(
    after_help = "Keys: q quits, / filters, s and r sort, d lists the drops, arrows scroll. With --json it \
                        needs no terminal, and prints one line of rates for each interval."
)]
pub struct Args {
    /// Show only this service, by name or VIP
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// How often to ask the daemon, from 100ms to 1h
    #[arg(long, value_name = "D", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// With --json, stop after this many lines
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

fn interval(text: &str) -> Result<Duration, Problem> {
    Some(parse_duration(text)?)
        .filter(|it| (Duration::from_millis(100)..=Duration::from_hours(1)).contains(it))
        .ok_or_else(|| Problem::new("the interval is out of range").help("use 100ms to 1h"))
}

/// One for each interval, without end.
struct Readings {
    client: Client,
    query: StatusQuery,
    interval: Duration,
    asked_at: Instant,
}

impl Iterator for Readings {
    type Item = Result<Status, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        // A daemon that is slow to answer still gets a rest, and a rate a span that means something.
        std::thread::sleep(self.interval.saturating_sub(self.asked_at.elapsed()).max(self.interval / 2));
        self.asked_at = Instant::now();
        Some(self.client.status(&self.query))
    }
}

pub fn run(args: &Args, common: &Common) -> Result<(), Problem> {
    let is_json = common.output().is_json;
    if !is_json && args.count.is_some() {
        return Err(Problem::new("--count counts lines of JSON").help("add --json").kind(Kind::Usage));
    }
    let has_terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
    if !is_json && (!has_terminal || std::env::var_os("TERM").is_some_and(|it| it == "dumb")) {
        return Err(Problem::new("`lb top` needs a terminal")
            .help("use `lb top --json` for a line of rates each interval, `lb status`, or `ssh -t`")
            .kind(Kind::Usage));
    }
    let (client, query) =
        (common.client()?, StatusQuery { service: args.service.clone(), ..StatusQuery::default() });
    let meter = Meter::new(client.status(&query)?, Instant::now());
    let readings = Readings { client, query, interval: args.interval, asked_at: Instant::now() };
    let shown =
        if is_json { print_lines(meter, readings, args.count) } else { terminal::show(meter, readings) };
    match shown {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Problem::new("cannot write the output").because(error).help("check where it goes"))
        }
        _ => Ok(()),
    }
}

fn print_lines(mut meter: Meter, readings: Readings, count: Option<usize>) -> io::Result<()> {
    let mut is_away = false;
    let answers = readings.filter_map(|reading| {
        if let (Err(problem), false) = (&reading, is_away) {
            warn(&[format!("{}; retrying", problem.error)]);
        }
        is_away = reading.is_err();
        reading.ok()
    });
    answers.take(count.unwrap_or(usize::MAX)).try_for_each(|status| {
        meter.record(status, Instant::now());
        writeln!(io::stdout().lock(), "{}", meter.json())
    })
}

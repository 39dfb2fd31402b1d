//! `lb events`.

use std::time::{Duration, SystemTime};

use lb_model::api::{Event, EventKind, EventList, EventQuery, EventSource};
use lb_model::config::{BackendSelector, ServiceName, parse_duration};
use lb_model::problem::{Kind, Problem, Quoted, escaped};
use lb_sources::event_log;

use crate::console::Common;
use crate::console::output::{note, stream};

const POLL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// Go on to show new events, also through restarts of the daemon
    #[arg(long, short)]
    follow: bool,
    /// Only those of this service, and of the whole node
    #[arg(long, value_name = "NAME")]
    service: Option<ServiceName>,
    /// Only those of this backend, by address or name
    #[arg(long, value_name = "ADDR")]
    backend: Option<BackendSelector>,
    /// Only those of this kind
    #[arg(long, value_name = "KIND")]
    kind: Option<EventKind>,
    /// Only those since this long ago, such as 2h, or since this time, such as 2026-03-01T14:30:00Z
    #[arg(long, value_name = "WHEN", value_parser = parse_since)]
    since: Option<SystemTime>,
}

fn parse_since(text: &str) -> Result<SystemTime, Problem> {
    if let Ok(ago) = parse_duration(text) {
        return Ok(SystemTime::now().checked_sub(ago).unwrap_or(SystemTime::UNIX_EPOCH));
    }
    humantime::parse_rfc3339(text).map_err(|_| {
        Problem::new(format!("{} is neither a duration nor a time", Quoted(text)))
            .help("give a duration such as 2h, or a time in UTC such as 2026-03-01T14:30:00Z")
    })
}

pub fn run(args: &Args, common: &Common) -> Result<(), Problem> {
    let client = common.client()?;
    let ask = |after| client.get::<EventList>("events", &EventQuery { after }).map(|it| it.events);
    let mut events = ask(None).or_else(|problem| {
        let stored = event_log::read_all(&common.state_dir);
        if problem.kind != Kind::NoDaemon || stored.is_empty() {
            return Err(problem);
        }
        note(format_args!("warning: {}; these are from {}", problem.error, common.state_dir.display()));
        Ok(stored)
    })?;
    if let Some(name) = args.service.as_ref().filter(|_| events.iter().all(|it| it.service != args.service)) {
        note(format_args!("warning: no event is about a service named {name}"));
    }
    let is_wanted = |event: &&Event| {
        args.kind.is_none_or(|kind| kind == event.kind)
            && args.service.as_ref().zip(event.service.as_ref()).is_none_or(|(wanted, its)| wanted == its)
            && args.backend.as_ref().is_none_or(|wanted| is_about(event, wanted))
            && args
                .since
                .is_none_or(|start| humantime::parse_rfc3339(&event.time).is_ok_and(|time| time >= start))
    };
    let mut last = None;
    loop {
        last = events.last().map(|event| event.id).or(last);
        let line = |event| if common.json { serde_json::json!(event).to_string() } else { text(event) };
        let lines: Vec<_> = events.iter().filter(is_wanted).map(|event| line(event) + "\n").collect();
        if !stream(&lines.concat())? || !args.follow {
            return Ok(());
        }
        std::thread::sleep(POLL);
        events = ask(last)
            .or_else(|problem| if problem.kind == Kind::Usage { Err(problem) } else { Ok(Vec::new()) })?;
    }
}

fn is_about(event: &Event, backend: &BackendSelector) -> bool {
    match backend {
        BackendSelector::Address(address) => event.backend.is_some_and(|it| address.covers(it)),
        BackendSelector::Name(name) => event.backend_name.as_ref() == Some(name),
    }
}

fn text(event: &Event) -> String {
    let service = event.service.as_ref().map(|name| format!("service {name}"));
    let backend = event.backend.map(|it| format!("backend {}", it.labelled(event.backend_name.as_ref())));
    let subject = service.into_iter().chain(backend).collect::<Vec<_>>().join(", ");
    let what = if subject.is_empty() { event.text.clone() } else { format!("{subject}: {}", event.text) };
    let by = match (&event.user, event.source) {
        (Some(user), Some(EventSource::Command) | None) => format!(" (by {user})"),
        (Some(user), Some(source)) => format!(" (by {user}, through {source})"),
        (None, Some(source)) => format!(" (from {source})"),
        (None, None) => String::new(),
    };
    escaped(&format!("{} {:<9} {what}{by}", event.time, event.kind.to_string()))
}

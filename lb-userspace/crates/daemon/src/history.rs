//! The events that `lb events` lists. Like the log, it belongs to the process, and any part may add to it.
//!
//! Recording one only takes a lock. A thread of its own writes them, so no disk can hold up the daemon.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use lb_model::api::{Actor, Event, EventKind};
use lb_model::change::Change;
use lb_model::config::Config;
use lb_model::problem::count;
use lb_sources::event_log::{EVENTS_KEPT, EventLog};
use parking_lot::{Condvar, Mutex};

const MAX_TEXT_BYTES: usize = 500;
/// Of one command. A reload may change thousands of things, and must not push out all else.
const CHANGES_KEPT: usize = 200;
const RETRY: Duration = Duration::from_secs(2);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

struct History {
    /// By `Event::is_deliberate`.
    rings: [VecDeque<Event>; 2],
    last_id: u64,
    /// The last id that the writer has tried to store.
    tried_id: u64,
    error: Option<String>,
    /// Set while there is a `Hold`.
    held: Option<Vec<Event>>,
}

static HISTORY: Mutex<History> = Mutex::new(History {
    rings: [const { VecDeque::new() }; 2],
    last_id: 0,
    tried_id: 0,
    error: None,
    held: None,
});
static CHANGED: Condvar = Condvar::new();

/// Reads the stored events, and stores those to come. Call it before any is recorded.
pub fn start(state_dir: &Path) -> io::Result<()> {
    let [(others, other_events), (deliberate, deliberate_events)] =
        [false, true].map(|it| EventLog::open(state_dir, it));
    let last_id = other_events.iter().chain(&deliberate_events).map(|it| it.id).max().unwrap_or(0);
    let rings = [other_events.into(), deliberate_events.into()];
    *HISTORY.lock() = History { rings, last_id, tried_id: last_id, error: None, held: None };
    std::thread::Builder::new()
        .name("history".into())
        .spawn(move || keep_writing([others, deliberate], last_id))
        .map(drop)
}

pub fn record(mut event: Event) {
    if event.text.len() > MAX_TEXT_BYTES {
        event.text.replace_range(event.text.floor_char_boundary(MAX_TEXT_BYTES).., "…");
    }
    let (now, mut history) = (SystemTime::now(), HISTORY.lock());
    if let Some(held) = history.held.as_mut().filter(|_| event.kind != EventKind::Change) {
        return held.push(event);
    }
    // Taken from the clock, it rises even where the history has been lost.
    let micros = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
    history.last_id = micros.max(history.last_id.saturating_add(1));
    (event.id, event.time) = (history.last_id, humantime::format_rfc3339_millis(now).to_string());
    let ring = &mut history.rings[usize::from(event.is_deliberate())];
    if ring.len() == EVENTS_KEPT {
        ring.pop_front();
    }
    ring.push_back(event);
    CHANGED.notify_all();
}

/// A change is recorded only once it has worked, and by then it has had its effects. While this lasts, those wait, so that
/// they are listed after their cause.
pub struct Hold(());

impl Hold {
    pub fn begin() -> Self {
        HISTORY.lock().held.get_or_insert_default();
        Self(())
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let held = HISTORY.lock().held.take();
        held.into_iter().flatten().for_each(record);
    }
}

/// Also logs them. `config` has the backends' names.
pub fn record_changes(changes: &[Change], actor: &Actor, config: &Config) {
    let changes: Vec<_> = changes.iter().filter(|change| !change.is_repeat).collect();
    for Change { service, backend, change, .. } in &changes {
        let (service, backend) =
            (service.as_ref().map(tracing::field::display), backend.as_ref().map(tracing::field::display));
        tracing::info!(service, backend, user = actor.user, "{change}");
    }
    let rest = changes.len().saturating_sub(CHANGES_KEPT);
    let summary =
        (rest > 0).then(|| Change::of_node(format!("and {}, which the log has", count(rest, "more change"))));
    changes
        .into_iter()
        .take(CHANGES_KEPT)
        .chain(&summary)
        .for_each(|change| record(Event::of_change(change, actor, config)));
}

fn newer(ring: &VecDeque<Event>, id: u64) -> impl DoubleEndedIterator<Item = &Event> {
    ring.range(ring.partition_point(|event| event.id <= id)..)
}

/// The newest `limit` of those after an id, the oldest first.
pub fn after(id: u64, limit: usize) -> Vec<Event> {
    let mut events: Vec<_> =
        HISTORY.lock().rings.iter().flat_map(|ring| newer(ring, id).rev().take(limit)).cloned().collect();
    events.sort_by_key(|event| event.id);
    events.drain(..events.len().saturating_sub(limit));
    events
}

/// Why the latest events are only in memory.
pub fn error() -> Option<String> {
    HISTORY.lock().error.clone()
}

/// For a daemon that is about to end.
pub fn flush() {
    CHANGED.wait_while_for(&mut HISTORY.lock(), |it| it.tried_id < it.last_id, FLUSH_TIMEOUT);
}

fn keep_writing(mut logs: [EventLog; 2], stored_id: u64) {
    let mut stored = [stored_id; 2];
    loop {
        let mut history = HISTORY.lock();
        CHANGED.wait_while_for(&mut history, |it| it.tried_id == it.last_id, RETRY);
        let (upto, mut error) = (history.last_id, None);
        drop(history);
        for (index, log) in logs.iter_mut().enumerate() {
            let since = |id| {
                newer(&HISTORY.lock().rings[index], id)
                    .filter(|it| it.id <= upto)
                    .cloned()
                    .collect::<Vec<_>>()
            };
            let new = since(stored[index]);
            match if new.is_empty() { Ok(()) } else { log.write(&new, || since(0)) } {
                Ok(()) => stored[index] = upto,
                Err(why) => error = Some(why.to_string()),
            }
        }
        let mut history = HISTORY.lock();
        if let Some(cause) = error.as_ref().filter(|_| history.error.is_none()) {
            tracing::warn!(cause, "cannot store the history of events; a restart would lose the latest");
        }
        (history.tried_id, history.error) = (upto, error);
        CHANGED.notify_all();
    }
}

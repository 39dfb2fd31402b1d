//! Events for the owner of the state. Those that pile up while it works are merged.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_dataplane::{FlowCounts, Swept};
use lb_host::net::{NeighbourUpdate, TooBig};
use lb_model::config::Query;
use lb_model::problem::Problem;
use lb_sources::dns::Answer;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

/// The latest outcome of each query to DNS.
pub type Answers = FxHashMap<Query, Result<Answer, Problem>>;

pub struct FinishedSweep {
    pub swept: Swept,
    pub counts: FlowCounts,
    pub began: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Detach,
    KeepForwarding,
}

/// What has happened since the owner last looked.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is an event of its own")]
pub struct Events {
    pub health_changed: bool,
    pub network_changed: bool,
    pub table_built: bool,
    pub peer_changed: bool,
    pub neighbour_updates: Vec<NeighbourUpdate>,
    pub too_big: Vec<TooBig>,
    pub swept: Option<anyhow::Result<FinishedSweep>>,
    pub trace_ended: bool,
    pub answers: Answers,
    pub exit: Option<Exit>,
}

impl Events {
    fn is_empty(&self) -> bool {
        !(self.health_changed
            || self.network_changed
            || self.table_built
            || self.peer_changed
            || self.trace_ended)
            && self.neighbour_updates.is_empty()
            && self.too_big.is_empty()
            && self.answers.is_empty()
            && self.swept.is_none()
    }
}

struct Queue<Job> {
    events: Events,
    jobs: VecDeque<Job>,
    /// When the owner last came for events.
    emptied: Option<Instant>,
    last_readyz: Option<Instant>,
}

impl<Job> Queue<Job> {
    fn is_urgent(&self) -> bool {
        self.events.exit.is_some() || !self.jobs.is_empty()
    }
}

pub struct Inbox<Job>(Arc<(Mutex<Queue<Job>>, Condvar)>);

impl<Job> Clone for Inbox<Job> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<Job: Send + 'static> Inbox<Job> {
    pub fn new() -> Self {
        let queue =
            Queue { events: Events::default(), jobs: VecDeque::new(), emptied: None, last_readyz: None };
        Self(Arc::new((Mutex::new(queue), Condvar::new())))
    }

    pub fn post(&self, add: impl FnOnce(&mut Events)) {
        add(&mut self.0.0.lock().events);
        self.0.1.notify_one();
    }

    pub fn submit(&self, job: Job) {
        self.0.0.lock().jobs.push_back(job);
        self.0.1.notify_one();
    }

    pub fn note_readyz(&self) {
        self.0.0.lock().last_readyz = Some(Instant::now());
    }

    /// When something last asked for `/readyz`.
    pub fn last_readyz(&self) -> Option<Instant> {
        self.0.0.lock().last_readyz
    }

    /// How long the owner has been away. It comes at least once a second unless it is stuck.
    pub fn busy_for(&self) -> Duration {
        self.0.0.lock().emptied.map_or(Duration::ZERO, |emptied| emptied.elapsed())
    }

    /// Waits for events until `deadline`. Before `rested`, only a job or an exit ends the wait. Gives one job at a time.
    pub fn take(&self, rested: Instant, deadline: Instant) -> (Events, Option<Job>) {
        let (queue, posted) = &*self.0;
        let mut queue = queue.lock();
        posted.wait_while_until(&mut queue, |queue| !queue.is_urgent(), rested);
        posted.wait_while_until(&mut queue, |queue| !queue.is_urgent() && queue.events.is_empty(), deadline);
        queue.emptied = Some(Instant::now());
        (std::mem::take(&mut queue.events), queue.jobs.pop_front())
    }
}

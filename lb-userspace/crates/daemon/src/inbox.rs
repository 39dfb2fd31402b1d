//! Events for the owner of the state. Those that pile up while it works are merged.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_host::net::{Sighting, TooBig};
use parking_lot::{Condvar, Mutex};

use super::owner::Owner;
use super::sweeper::Finished;

pub type Job = Box<dyn FnOnce(&mut Owner) + Send>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Detach,
    KeepForwarding,
}

#[derive(Default)]
pub struct Events {
    pub health_changed: bool,
    pub network_changed: bool,
    pub table_built: bool,
    pub sightings: Vec<Sighting>,
    pub too_big: Vec<TooBig>,
    pub swept: Option<anyhow::Result<Finished>>,
    pub commands: VecDeque<Job>,
    pub exit: Option<Exit>,
    /// When the owner last came for events.
    emptied: Option<Instant>,
}

impl Events {
    fn is_urgent(&self) -> bool {
        self.exit.is_some() || !self.commands.is_empty()
    }

    fn is_empty(&self) -> bool {
        !(self.is_urgent() || self.health_changed || self.network_changed || self.table_built)
            && self.sightings.is_empty()
            && self.too_big.is_empty()
            && self.swept.is_none()
    }
}

#[derive(Clone, Default)]
pub struct Inbox(Arc<(Mutex<Events>, Condvar)>);

impl Inbox {
    pub fn post(&self, add: impl FnOnce(&mut Events)) {
        add(&mut self.0.0.lock());
        self.0.1.notify_one();
    }

    /// How long the owner has been away. It comes at least once a second unless it is stuck.
    pub fn neglect(&self) -> Duration {
        self.0.0.lock().emptied.map_or(Duration::ZERO, |emptied| emptied.elapsed())
    }

    /// Waits for events until `deadline`. Before `rested`, only an operator's events end the wait. Gives one command
    /// at a time.
    pub fn take(&self, rested: Instant, deadline: Instant) -> Events {
        let (events, posted) = &*self.0;
        let mut events = events.lock();
        posted.wait_while_until(&mut events, |events| !events.is_urgent(), rested);
        posted.wait_while_until(&mut events, |events| events.is_empty(), deadline);
        let mut taken = std::mem::take(&mut *events);
        events.commands = taken.commands.split_off(taken.commands.len().min(1));
        events.emptied = Some(Instant::now());
        taken
    }
}

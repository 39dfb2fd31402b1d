//! Runs sweeps of the flow table beside the owner, one at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_dataplane::{Census, DataPath, Swept, Writer};

use super::inbox::Inbox;

const ROUTINE: Duration = Duration::from_secs(30);
const AFTER_CHANGE: Duration = Duration::from_secs(1);

pub struct Finished {
    pub swept: Swept,
    pub census: Census,
    pub began: Instant,
}

pub struct Sweeper {
    due: Instant,
    is_running: bool,
}

impl Sweeper {
    pub fn new() -> Self {
        Self { due: Instant::now() + ROUTINE, is_running: false }
    }

    pub fn hasten(&mut self) {
        self.due = self.due.min(Instant::now() + AFTER_CHANGE);
    }

    pub fn start_if_due(&mut self, writer: &mut Writer, data_path: &DataPath, inbox: &Inbox) {
        let began = Instant::now();
        if self.is_running || began < self.due {
            return;
        }
        (self.due, self.is_running) = (began + ROUTINE, true);
        let (sweep, inbox) = (writer.start_sweep(), inbox.clone());
        let (maps, clock) = (Arc::clone(&data_path.maps), Arc::clone(&data_path.clock));
        tokio::task::spawn_blocking(move || {
            let finished = sweep
                .run()
                .and_then(|swept| Ok(Finished { swept, census: maps.recount(clock.now()?), began }));
            inbox.post(|events| events.swept = Some(finished));
        });
    }

    pub fn ended(&mut self) {
        self.is_running = false;
    }
}

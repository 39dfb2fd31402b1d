//! Runs sweeps of the flow table beside the owner, one at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_dataplane::{DataPath, Maps, Placement, Writer};
use lb_model::config::{BackendAddress, ServiceName};
use lb_model::plan::Pools;

use crate::inbox::{FinishedSweep, Inbox};

const ROUTINE: Duration = Duration::from_secs(30);
const AFTER_CHANGE: Duration = Duration::from_secs(1);

pub struct Sweeper {
    due: Instant,
    is_running: bool,
    /// The counters of untracked packets and skipped SYNs, as last seen.
    misses: (u64, u64),
}

impl Sweeper {
    pub fn new() -> Self {
        Self { due: Instant::now() + ROUTINE, is_running: false, misses: (0, 0) }
    }

    pub fn hasten(&mut self) {
        self.due = self.due.min(Instant::now() + AFTER_CHANGE);
    }

    pub fn start_if_due<Job: Send + 'static>(
        &mut self,
        writer: &mut Writer,
        data_path: &DataPath,
        inbox: &Inbox<Job>,
    ) {
        self.watch_misses(&data_path.maps);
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
                .and_then(|swept| Ok(FinishedSweep { swept, counts: maps.recount(clock.now()?), began }));
            inbox.post(|events| events.swept = Some(finished));
        });
    }

    fn watch_misses(&mut self, maps: &Maps) {
        let totals = maps.cpus.totals();
        let before = std::mem::replace(&mut self.misses, (totals.untracked, totals.skipped_syns));
        if before != self.misses {
            maps.note_untracked();
        }
        // The table is full, and a sweep may make room.
        if before.0 != totals.untracked {
            self.hasten();
        }
    }

    /// The leaving backends that a sweep has found without flows. If others still have some, the next sweep comes soon.
    pub fn drained(
        &mut self,
        pools: &Pools,
        placement: &Placement,
        sweep: &FinishedSweep,
        is_ready: bool,
    ) -> Vec<(ServiceName, BackendAddress)> {
        if sweep.counts.is_crowded() {
            self.hasten();
        }
        let mut drained = Vec::new();
        for (pool, placed) in placement.join(pools) {
            // If a slow table came in after the sweep began, the old one may have given them flows that it missed.
            let is_counted = is_ready && placed.caught_up.is_none_or(|at| at < sweep.began);
            for member in &pool.members {
                let Some(since) = member.leaving else { continue };
                let (address, due) = (member.backend.address, since + pool.service.linger());
                let is_unused = placed
                    .backend(address)
                    .is_some_and(|it| it.slots == 0 && sweep.counts.of(it.id).is_drained());
                if is_unused && is_counted && due < sweep.began {
                    drained.push((pool.service.name.clone(), address));
                } else if due < Instant::now() {
                    self.hasten();
                }
            }
        }
        drained
    }

    pub fn ended(&mut self) {
        self.is_running = false;
    }
}

//! Runs sweeps of the flow table beside the owner, one at a time.

pub mod resets;

use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_common::backend::BackendId;
use lb_dataplane::{DataPath, Drains, Maps, Placement, Writer};
use lb_model::api::{Event, EventKind};
use lb_model::config::Service;
use lb_model::plan::{Drain, DrainCount, Member, Pools};
use rustc_hash::FxHashSet;

use crate::inbox::{FinishedSweep, Inbox};
use crate::{clock, history};

const ROUTINE: Duration = Duration::from_secs(30);
const AFTER_CHANGE: Duration = Duration::from_secs(1);

/// What a sweep has meant for the drains.
#[derive(Default)]
pub struct Followed {
    /// Whether any member has changed or gone.
    pub has_changed: bool,
    /// Those whose time has just run out.
    pub timed_out: FxHashSet<BackendId>,
}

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

    /// Has the next sweep come as soon as the services need it. A sweep corrects the backends' loads, and keeps the
    /// clients whose flows last from being forgotten.
    pub fn serve(&mut self, services: &[Service]) {
        if services.iter().any(Service::counts_loads) {
            self.hasten();
        }
        if let Some(timeout) = services.iter().filter_map(|it| Some(it.persistence?.timeout)).min() {
            self.due = self.due.min(Instant::now() + timeout / 3);
        }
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
            let finished = sweep.run().and_then(|swept| {
                resets::send_all(&maps, clock.now()?);
                Ok(FinishedSweep { swept, counts: maps.recount(clock.now()?), began })
            });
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

    /// Takes each drain as far as a sweep allows, and has the next sweep come when one needs it.
    pub fn follow_drains(
        &mut self,
        pools: &mut Pools,
        (placement, drains): (&Placement, &Drains),
        sweep: &FinishedSweep,
        is_ready: bool,
    ) -> Followed {
        if sweep.counts.is_crowded() {
            self.hasten();
        }
        let (before, mut followed) = (pools.clone(), Followed::default());
        for (pool, placed) in placement.join(&before) {
            // If a slow table came in after the sweep began, the old one may have given them flows that it missed.
            let is_counted = is_ready && placed.caught_up.is_none_or(|at| at < sweep.began);
            for (member, it) in placed.join(pool).filter(|(member, _)| member.is_draining()) {
                let (service, backend) = (&pool.service, member.backend.address);
                if !is_counted || it.slots > 0 {
                    self.hasten();
                    continue;
                }
                let draining_for = drains.draining_for(it.id).unwrap_or_default();
                let count = DrainCount {
                    flows: sweep.counts.of(it.id),
                    began: sweep.began,
                    draining_for,
                    now: clock::now(),
                };
                let next = member.drain_after(service, count);
                if next == Some(member.drain) {
                    self.await_drain(service, member, draining_for);
                    continue;
                }
                log_drain(service, member, next, count);
                followed.has_changed = true;
                if !member.drain.has_timed_out && next.is_some_and(|it| it.has_timed_out) {
                    followed.timed_out.insert(it.id);
                }
                match next {
                    Some(drain) => pools.set_drain((pool.key, backend), drain),
                    None => pools.evict(&service.name, backend),
                }
            }
        }
        followed
    }

    fn await_drain(&mut self, service: &Service, member: &Member, draining_for: Duration) {
        let now = Instant::now();
        if let Some(left) =
            member.time_left(service, draining_for, clock::now()).filter(|left| !left.is_zero())
        {
            self.due = self.due.min(now + left);
        }
        let may_go = member.leaving.is_some_and(|since| since + service.linger() < now);
        if may_go && !member.drain.has_departed {
            self.hasten();
        }
    }

    pub fn ended(&mut self) {
        self.is_running = false;
    }
}

/// `next` is None if the backend goes.
fn log_drain(service: &Service, member: &Member, next: Option<Drain>, count: DrainCount) {
    let (service, backend) = (&service.name, member.backend.address);
    if !member.drain.has_timed_out && next.is_some_and(|it| it.has_timed_out) && count.flows.live > 0 {
        let limit = if member.deadline.is_some_and(|it| it.left(count.now).is_zero()) {
            "its deadline"
        } else {
            "drain_timeout"
        };
        tracing::warn!(%service, %backend, flows = count.flows.live, "{limit} has passed; ending the backend's flows");
        let text = format!(
            "{limit} has passed, which ends {}",
            lb_model::problem::count(count.flows.live, "live flow")
        );
        history::record(Event::of_backend(EventKind::Drain, service, &member.backend, text));
    }
    if !member.drain.has_departed && next.is_none_or(|it| it.has_departed) {
        tracing::info!(%service, %backend, "backend has drained, and is gone");
        history::record(Event::of_backend(
            EventKind::Drain,
            service,
            &member.backend,
            "has drained, and is gone",
        ));
    }
}

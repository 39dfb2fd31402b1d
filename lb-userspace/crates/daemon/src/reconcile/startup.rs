//! When a daemon that is starting may build its tables, answer questions and announce its VIPs.

use std::time::{Duration, Instant};

use lb_dataplane::{Generation, Placement};
use lb_model::plan::Pools;

/// How long tables and the API wait at start-up for the last backends' first results.
const FIRST_RESULTS_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Startup {
    started: Instant,
    /// Nothing was adopted, so a failure before readiness can undo everything.
    is_fresh: bool,
    /// The first plan in which every backend had its results.
    complete_plan: Option<Generation>,
    is_settled: bool,
    is_ready: bool,
}

impl Startup {
    pub fn new(is_fresh: bool) -> Self {
        Self { started: Instant::now(), is_fresh, complete_plan: None, is_settled: false, is_ready: false }
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    /// Whether a failure should end the daemon, as nothing depends on it yet.
    pub fn may_give_up(&self) -> bool {
        self.is_fresh && !self.is_ready
    }

    pub fn may_answer(&self) -> bool {
        self.is_settled || self.started.elapsed() >= FIRST_RESULTS_TIMEOUT
    }

    /// Before a plan: holds the tables of the pools that lack results. Returns whether none lacks them.
    pub fn hold_tables(&self, pools: &mut Pools) -> bool {
        if self.is_ready {
            return true;
        }
        let may_wait = self.started.elapsed() < FIRST_RESULTS_TIMEOUT;
        for pool in pools.change(|pool| pool.holds_table != (may_wait && !pool.is_settled())) {
            pool.holds_table = !pool.holds_table;
        }
        pools.iter().all(lb_model::plan::Pool::is_settled)
    }

    /// After a write: whether every table was built with all the first results.
    pub fn settle(&mut self, has_results: bool, written: Generation, placement: &Placement) -> bool {
        if !self.is_ready {
            self.is_settled =
                has_results && placement.has_reached(*self.complete_plan.get_or_insert(written));
        }
        self.is_settled
    }

    /// An adopted data path is forwarding already, so it is ready even if a VIP could not be added.
    pub fn note_announcement(&mut self, has_succeeded: bool) {
        self.is_ready |= has_succeeded || !self.is_fresh;
    }
}

//! Keeps the state directory in step with what the daemon serves.

use std::fs;
use std::time::{Duration, Instant};

use lb_dataplane::Pins;
use lb_model::config::Config;
use lb_model::fleet::Shared;
use lb_model::problem::Problem;

use super::desired::Desired;
use super::histories::Histories;
use super::owner::Owner;

const RETRY: Duration = Duration::from_secs(2);
/// A symbolic link among the pins, to the revision that `fleet.json` should have. It needs no disk.
const UNSAVED_PIN: &str = "unsaved_revision";

/// A write that failed, and that the daemon goes on without.
pub struct Unsaved {
    pub reason: String,
    retry_at: Instant,
}

/// The revision that the last daemon served but could not store.
pub fn unsaved_revision(pins: &Pins) -> Option<i64> {
    fs::read_link(pins.path(UNSAVED_PIN)).ok()?.to_str()?.parse().ok()
}

impl Owner {
    /// Stores what differs from the present state. Fails only for a change that would otherwise be lost.
    pub fn save(&mut self, desired: &Desired) -> Result<(), Problem> {
        if desired.shared != self.desired.shared {
            self.save_or_retry(desired);
        } else if desired.shared.is_none() && desired.overrides != self.desired.overrides {
            self.store.write(&*desired.overrides)?;
            self.progress.unsaved = None;
        }
        self.save_histories(&Histories::of(&self.desired.config), &desired.config);
        Ok(())
    }

    /// Only a warning depends on this file, so none is better than an outdated one.
    pub fn save_histories(&self, before: &Histories, config: &Config) {
        let histories = Histories::of(config);
        if histories != *before
            && (histories == Histories::default() || self.store.write(&histories).is_err())
        {
            self.store.remove::<Histories>();
        }
    }

    /// A full disk must not keep a balancer from starting, or make a node differ from its fleet.
    pub fn save_or_retry(&mut self, desired: &Desired) {
        let saved = match &desired.shared {
            Some(shared) => self.save_copy(shared),
            None => self.store.write(&*desired.overrides),
        };
        let reason = saved.err().map(|problem| problem.cause.unwrap_or(problem.error));
        match (&reason, &self.progress.unsaved) {
            (Some(cause), None) => {
                tracing::warn!(cause, "cannot update the state directory; will keep trying");
            }
            (None, Some(_)) => tracing::info!("the state directory is up to date again"),
            _ => {}
        }
        self.progress.unsaved = reason.map(|reason| Unsaved { reason, retry_at: Instant::now() + RETRY });
    }

    pub fn retry_save_if_due(&mut self) {
        if self.progress.unsaved.as_ref().is_some_and(|it| it.retry_at <= Instant::now()) {
            self.save_or_retry(&self.desired.clone());
            if self.progress.unsaved.is_none() && self.progress.is_ready {
                self.publish();
            }
        }
    }

    /// A start from an outdated copy would undo changes. So it is removed, and disowned in case that fails too.
    fn save_copy(&self, shared: &Shared) -> Result<(), Problem> {
        let saved = self.store.write(shared);
        self.pins.remove(UNSAVED_PIN).ok();
        if saved.is_err() {
            std::os::unix::fs::symlink(shared.revision().to_string(), self.pins.path(UNSAVED_PIN)).ok();
            self.store.remove::<Shared>();
        }
        saved
    }

    /// For a node that has left its fleet: the copy no longer says what it serves.
    pub fn retire_copy(&self) {
        self.store.set_aside::<Shared>();
        self.pins.remove(UNSAVED_PIN).ok();
    }
}

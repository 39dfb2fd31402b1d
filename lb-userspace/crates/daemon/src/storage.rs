//! Keeps the state directory in step with what the daemon serves.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_dataplane::Pins;
use lb_model::config::Config;
use lb_model::desired::Desired;
use lb_model::discovery::Found;
use lb_model::fleet::Shared;
use lb_model::histories::Histories;
use lb_model::problem::Problem;
use lb_model::versioned::{Stored, Versioned};
use lb_sources::store::Store;
use serde::{Deserialize, Serialize};

const RETRY: Duration = Duration::from_secs(2);
/// A symbolic link among the pins, to the revision that `fleet.json` should have. It needs no disk.
const UNSAVED_PIN: &str = "unsaved_revision";

/// A write that failed, and that the daemon goes on without.
struct Unsaved {
    reason: String,
    retry_at: Instant,
}

impl Unsaved {
    fn note(last: &mut Option<Self>, saved: Result<(), Problem>) {
        let reason = saved.err().map(|problem| problem.cause.unwrap_or(problem.error));
        match (&reason, &last) {
            (Some(cause), None) => {
                tracing::warn!(cause, "cannot update the state directory; will keep trying");
            }
            (None, Some(_)) => tracing::info!("the state directory is up to date again"),
            _ => {}
        }
        *last = reason.map(|reason| Self { reason, retry_at: Instant::now() + RETRY });
    }

    fn is_due(&self) -> bool {
        self.retry_at <= Instant::now()
    }
}

/// The revision that the last daemon served but could not store.
pub fn unsaved_revision(pins: &Pins) -> Option<i64> {
    fs::read_link(pins.path(UNSAVED_PIN)).ok()?.to_str()?.parse().ok()
}

/// What `lb node drain` stores.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub drained: bool,
}

impl Versioned for Node {
    const VERSION: u64 = 1;
}

impl Stored for Node {
    const FILE: &str = "node.json";
    const WITHOUT: &str = "with this node enabled";
}

/// The id under which the fleet knows this node. A new data path, as after a reboot, has another.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Membership {
    id: String,
}

impl Versioned for Membership {
    const VERSION: u64 = 1;
}

impl Stored for Membership {
    const FILE: &str = "member.json";
    const WITHOUT: &str = "as a new member of its fleet";
}

pub struct Storage {
    store: Store,
    unsaved: Option<Unsaved>,
    /// The same, of what DNS and Kubernetes have said.
    unsaved_found: Option<Unsaved>,
}

impl Storage {
    pub fn new(store: Store) -> Self {
        Self { store, unsaved: None, unsaved_found: None }
    }

    /// Why the state directory is behind what the daemon serves.
    pub fn error(&self) -> Option<&str> {
        self.unsaved.as_ref().or(self.unsaved_found.as_ref()).map(|it| it.reason.as_str())
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn save_node(&self, node: Node) -> Result<(), Problem> {
        self.store.write(&node)
    }

    /// Returns the id that this node had before, if it was another. Without the file, `lb node forget` must retire that.
    pub fn save_member_id(&self, state_dir: &Path, id: &str) -> Option<String> {
        let former = Store::read::<Membership>(state_dir).ok().flatten().map(|it| it.id);
        if former.as_deref() == Some(id) {
            return None;
        }
        self.store.write(&Membership { id: id.into() }).ok();
        former
    }

    /// Stores what differs from `before`. Fails only for a change that would otherwise be lost.
    pub fn save(&mut self, pins: &Pins, before: &Desired, desired: &Desired) -> Result<(), Problem> {
        if desired.shared != before.shared {
            self.save_or_retry(pins, desired);
        } else if desired.shared.is_none() && desired.overrides != before.overrides {
            self.store.write(&*desired.overrides)?;
            self.unsaved = None;
        }
        self.save_histories(&Histories::of(&before.config), &desired.config);
        self.save_found(before, desired);
        Ok(())
    }

    /// Most changes in a cluster leave the services as they are, and are not worth a write.
    pub fn save_found(&mut self, before: &Desired, desired: &Desired) {
        let has_other_services =
            !Arc::ptr_eq(&before.file, &desired.file) && before.file.services != desired.file.services;
        if before.found().dns != desired.found().dns
            || desired.found().cluster.is_some() && has_other_services
        {
            self.save_found_or_retry(desired.found());
        }
    }

    /// A start from outdated copies would undo changes, so one that cannot be written is removed.
    pub fn save_found_or_retry(&mut self, Found { dns, cluster, .. }: &Found) {
        let saved = self.keep(Some(&**dns).filter(|it| !it.is_empty())).and(self.keep(cluster.as_deref()));
        Unsaved::note(&mut self.unsaved_found, saved);
    }

    fn keep<T: Stored>(&self, value: Option<&T>) -> Result<(), Problem> {
        let saved = value.map(|it| self.store.write(it));
        if !matches!(saved, Some(Ok(()))) {
            self.store.remove::<T>();
        }
        saved.unwrap_or(Ok(()))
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
    pub fn save_or_retry(&mut self, pins: &Pins, desired: &Desired) {
        let saved = match &desired.shared {
            Some(shared) => self.save_copy(pins, shared),
            None => self.store.write(&*desired.overrides),
        };
        Unsaved::note(&mut self.unsaved, saved);
    }

    pub fn retry_if_due(&mut self, pins: &Pins, desired: &Desired) {
        if self.unsaved.as_ref().is_some_and(Unsaved::is_due) {
            self.save_or_retry(pins, desired);
        }
        if self.unsaved_found.as_ref().is_some_and(Unsaved::is_due) {
            self.save_found_or_retry(desired.found());
        }
    }

    /// A start from an outdated copy would undo changes. So if the write fails, the copy is removed. In case that
    /// fails too, a link among the pins tells the next start which revision the copy should have.
    fn save_copy(&self, pins: &Pins, shared: &Shared) -> Result<(), Problem> {
        let saved = self.store.write(shared);
        pins.remove(UNSAVED_PIN).ok();
        if saved.is_err() {
            std::os::unix::fs::symlink(shared.revision().to_string(), pins.path(UNSAVED_PIN)).ok();
            self.store.remove::<Shared>();
        }
        saved
    }

    /// For a node that has left its fleet: the copy no longer says what it serves.
    pub fn retire_copy(&self, pins: &Pins) {
        self.store.set_aside::<Shared>();
        pins.remove(UNSAVED_PIN).ok();
    }
}

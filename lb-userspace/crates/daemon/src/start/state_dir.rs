//! Ties a data path to its state directory. The maps do not say which backends are drained, so a start that adopted
//! them with another directory would end the drains.

use std::fs;
use std::path::Path;

use lb_dataplane::Pins;
use lb_model::fleet::Shared;
use lb_model::overrides::Overrides;
use lb_model::problem::Problem;
use lb_sources::store::Store;

use crate::storage::Node;

/// A symbolic link among the pins.
const PIN: &str = "state_dir";

pub fn link(pins: &Pins, state_dir: &Path) {
    pins.remove(PIN).ok();
    if let Ok(target) = fs::canonicalize(state_dir) {
        std::os::unix::fs::symlink(target, pins.path(PIN)).ok();
    }
}

/// Refuses a directory that holds other changes than the last daemon's does. A copy will do.
pub fn admit(pins: &Pins, state_dir: &Path) -> Result<(), Problem> {
    let Ok(last) = fs::read_link(pins.path(PIN)) else { return Ok(()) };
    if !last.exists() {
        if !state_dir.exists() {
            tracing::warn!(state_dir = %last.display(), "the last daemon's state directory is gone, with any drains");
        }
        return Ok(());
    }
    let is_same = fs::canonicalize(state_dir).is_ok_and(|it| it == last);
    if is_same || changes_in(&last).is_ok_and(|theirs| changes_in(state_dir) == Ok(theirs)) {
        return Ok(());
    }
    Err(Problem::new("this start has another state directory than the last, so nothing was changed")
        .because(format!("{} holds the changes that the running data path serves, drains included", last.display()))
        .help("give the --state-dir that it had, or copy its files; to drop those changes, add --replace-services"))
}

/// The overrides, whether the node is drained, and the fleet's pools.
fn changes_in(folder: &Path) -> Result<(Overrides, bool, Option<Shared>), Problem> {
    let node: Node = Store::read(folder)?.unwrap_or_default();
    Ok((Store::read(folder)?.unwrap_or_default(), node.drained, Store::read(folder)?))
}

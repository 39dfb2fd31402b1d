//! A node's decisions in a fleet: whether to follow the pools that it has read from etcd, and what to store there.

use std::sync::Arc;

use crate::api::{Keep, Receipt};
use crate::change::Change;
use crate::config::Config;
use crate::edit::Edited;
use crate::fleet::{Conflict, Shared};
use crate::preview::{self, Moves};
use crate::problem::Problem;
use crate::state::State;
use crate::time::Now;

/// Why a node does not serve the pools that it has read.
pub struct Unfollowed {
    pub problem: Problem,
    /// Set if they lack changes that the node has.
    pub conflict: Option<Conflict>,
}

/// Pools to store in etcd, by compare-and-swap.
pub struct Proposal {
    pub next: Shared,
    pub receipt: Receipt,
    pub moves: Option<Moves>,
}

fn applied(state: &State) -> Arc<Shared> {
    state.desired.shared.clone().unwrap_or_default()
}

fn state_at(state: &State, shared: Arc<Shared>, now: Now) -> Result<State, Problem> {
    State::new(state.desired.at(shared)?, &state.pools, now)
}

/// The state with the pools that were `read`. None if it has them already. `conflict` is that of the last read.
pub fn follow(
    state: &State,
    read: &Arc<Shared>,
    conflict: Option<Conflict>,
    now: Now,
) -> Result<Option<State>, Unfollowed> {
    let (applied, refuse) = (applied(state), |problem| Unfollowed { problem, conflict });
    if read.is_void() && !applied.is_void() {
        let problem = Problem::new("etcd has lost the fleet's services")
            .because("the nodes keep serving their last copy")
            .help("on one of the nodes, run `lb config recover --keep node` or `lb config push FILE`");
        return Err(refuse(problem));
    }
    if let Some(conflict) = applied.conflict_with(read, conflict.is_some()) {
        // If etcd's config is damaged, that tells the operator more than the conflict does.
        read.file().map_err(refuse)?;
        let problem = conflict.problem(applied.revision(), read.revision());
        return Err(Unfollowed { problem, conflict: Some(conflict) });
    }
    if *read == applied {
        return Ok(None);
    }
    let mut next = state_at(state, Arc::clone(read), now).map_err(refuse)?;
    let is_by_command = read.has_config_of(&applied);
    if is_by_command {
        next.pools.recheck_returned(&state.pools, now.instant);
    }
    Ok(Some(next))
}

/// `edited` was made from `state`, which follows `read`.
pub fn edit(state: &State, read: &Shared, edited: Edited, now: Now) -> Proposal {
    let overrides = (*edited.state.desired.overrides).clone();
    let next = read.changed(overrides, (state.config(), edited.state.config()), &edited.evicted, now);
    Proposal { next, receipt: edited.receipt, moves: None }
}

/// `lb config push`, which also works on pools that this node does not follow. Gives the state that would result too.
pub fn push(
    state: &State,
    (read, unfollowed): (&Shared, Option<Unfollowed>),
    file: &Config,
    reset: bool,
    now: Now,
) -> Result<(Proposal, State), Problem> {
    let applied = applied(state);
    let base = match unfollowed {
        // An etcd that was wiped or restored gets the changes made by command back too.
        Some(it) if read.is_void() || it.conflict == Some(Conflict::Older) => {
            applied.superseding(read, &applied)
        }
        // Each side has changes that the other lacks, so the operator must choose.
        Some(it) if it.conflict == Some(Conflict::Diverged) => return Err(it.problem),
        _ => read.clone(),
    };
    let next = base.pushed(file, reset, now)?;
    let after = state_at(state, Arc::new(next.clone()), now)?;
    let (receipt, moves) = preview::of(state, &after);
    let receipt = Receipt { changed: next != *read, ..receipt };
    Ok((Proposal { next, receipt, moves: Some(moves) }, after))
}

/// `lb config recover`. Gives this node's new state too, if it gets one.
pub fn recover(
    state: &State,
    (read, unfollowed): (&Arc<Shared>, Option<Unfollowed>),
    keep: Keep,
    now: Now,
) -> Result<(Proposal, Option<State>), Problem> {
    let (applied, mut receipt) = (applied(state), Receipt::default());
    let Some(Unfollowed { problem, conflict }) = unfollowed else {
        receipt.warnings.push("this node follows etcd, so there is nothing to recover".into());
        return Ok((Proposal { next: Shared::clone(read), receipt, moves: None }, None));
    };
    let is_lost = read.is_void() || read.file().is_err();
    if conflict.is_none() && !is_lost || keep == Keep::Etcd && is_lost || applied.is_void() {
        return Err(problem);
    }
    if keep == Keep::Node {
        let change = format!("etcd gets this node's pools of revision {}", applied.revision());
        receipt.changes.push(Change::of_node(change));
        receipt.changed = true;
        if !is_lost {
            list_what_etcd_loses(state, read, &mut receipt, now);
        }
        return Ok((Proposal { next: applied.superseding(read, &applied), receipt, moves: None }, None));
    }
    let after = state_at(state, Arc::clone(read), now)?;
    let (receipt, moves) = preview::of(state, &after);
    let receipt = Receipt { changed: true, ..receipt };
    Ok((Proposal { next: read.superseding(read, &applied), receipt, moves: Some(moves) }, Some(after)))
}

/// Adds what storing this node's pools changes for the nodes that follow `read`.
fn list_what_etcd_loses(state: &State, read: &Arc<Shared>, receipt: &mut Receipt, now: Now) {
    let theirs = match state_at(state, Arc::clone(read), now) {
        Ok(theirs) => theirs,
        Err(problem) => {
            return receipt.warnings.push(format!("cannot list what etcd loses: {}", problem.with_cause()));
        }
    };
    receipt.changes.extend(preview::changes(&theirs, state));
    let overrides = |state: &State| state.desired.overrides.describe(state.config());
    let kept = overrides(state);
    for lost in overrides(&theirs).iter().filter(|it| !kept.contains(it)) {
        receipt.warnings.push(format!("etcd loses this change made by command: {lost}"));
    }
}

/// What a node logs when it follows etcd. After a push, that is all that a reload warns of.
pub fn warnings(before: &State, after: &State) -> Vec<String> {
    if applied(before).has_config_of(&applied(after)) {
        let known = before.config().warnings();
        after.config().warnings().into_iter().filter(|it| !known.contains(it)).collect()
    } else {
        preview::warnings(before, after)
    }
}

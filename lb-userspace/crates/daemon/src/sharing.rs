//! The owner's part in a fleet: it applies the shared pools, and works out changes to them.

use std::sync::Arc;
use std::time::Instant;

use lb_dataplane::Round;
use lb_model::api::{Edit, Keep};
use lb_model::change::Change;
use lb_model::config::Config;
use lb_model::fleet::{Conflict, Shared};
use lb_model::problem::Problem;

use super::commands::{Outcome, log};
use super::owner::Owner;
use super::preview;

impl Owner {
    fn applied(&self) -> Arc<Shared> {
        self.desired.shared.clone().unwrap_or_default()
    }

    /// A backend that this node cannot reach is taken all the same, as the others may reach it.
    pub fn follow(&mut self, shared: Arc<Shared>) -> Result<Round, Problem> {
        if shared.is_void() && !self.applied().is_void() {
            return Err(Problem::new("etcd has lost the fleet's services")
                .because("the nodes keep serving their last copy")
                .help("on one of the nodes, run `lb config recover --keep node` or `lb config push FILE`"));
        }
        let conflict = self.applied().conflict_with(&shared, self.progress.conflict.is_some());
        if let Some(conflict) = conflict {
            // A damaged config is the better explanation.
            shared.file()?;
            self.set_conflict(Some(conflict));
            return Err(conflict.problem(self.applied().revision(), shared.revision()));
        }
        if shared != self.applied() {
            let is_by_command = shared.has_config_of(&self.applied());
            let (revision, desired) = (shared.revision(), self.desired.at(shared)?);
            let mut roster = desired.roster(&self.roster)?;
            if is_by_command {
                roster.recheck_returned(&self.roster, Instant::now());
            }
            self.admit_host(&desired)?;
            let changes = preview::changes((&self.desired.config, &self.roster), (&desired.config, &roster));
            self.progress.followed = self.writer.round().next();
            self.commit(desired, roster)?;
            log(&changes);
            tracing::info!(revision, "applied the fleet's pools");
        }
        self.set_conflict(None);
        Ok(self.writer.round())
    }

    fn set_conflict(&mut self, conflict: Option<Conflict>) {
        if std::mem::replace(&mut self.progress.conflict, conflict) != conflict && self.progress.is_ready {
            self.publish();
        }
    }

    /// What `read` becomes by an edit.
    pub fn propose_edit(&mut self, read: &Arc<Shared>, edit: &Edit) -> Result<(Shared, Outcome), Problem> {
        self.follow(Arc::clone(read))?;
        let (draft, desired, _) = self.draft(edit)?;
        let next = read.changed(
            (*desired.overrides).clone(),
            (&self.desired.config, &desired.config),
            &draft.evicted,
        );
        Ok((next, Outcome { receipt: draft.receipt, ..Outcome::default() }))
    }

    /// What `read` becomes by a push. That may be the cure for pools that this node cannot apply.
    pub fn propose_push(
        &mut self,
        read: &Arc<Shared>,
        file: &Config,
        reset: bool,
    ) -> Result<(Shared, Outcome), Problem> {
        let (refusal, applied) = (self.follow(Arc::clone(read)).err(), self.applied());
        let base = match (refusal, self.progress.conflict) {
            // An etcd that was wiped or restored gets the changes made by command back too.
            (Some(_), conflict) if read.is_void() || conflict == Some(Conflict::Older) => {
                applied.overruling(read, &applied)
            }
            // Each side has changes that the other lacks, so the operator must choose.
            (Some(problem), Some(Conflict::Diverged)) => return Err(problem),
            _ => Shared::clone(read),
        };
        let next = base.pushed(file, reset)?;
        let desired = self.desired.at(Arc::new(next.clone()))?;
        let roster = desired.roster(&self.roster)?;
        self.admit(&desired, &roster)?;
        Ok((next, preview::outcome((&self.desired, &self.roster), (&desired, &roster))))
    }

    /// What `read` becomes by `lb config recover`.
    pub fn propose_recovery(&mut self, read: &Arc<Shared>, keep: Keep) -> Result<(Shared, Outcome), Problem> {
        let mut outcome = Outcome::default();
        let Err(refusal) = self.follow(Arc::clone(read)) else {
            outcome.receipt.warnings.push("this node follows etcd, so there is nothing to recover".into());
            return Ok((Shared::clone(read), outcome));
        };
        let applied = self.applied();
        let is_lost = read.is_void() || read.file().is_err();
        if self.progress.conflict.is_none() && !is_lost || keep == Keep::Etcd && is_lost || applied.is_void()
        {
            return Err(refusal);
        }
        if keep == Keep::Node {
            let change = format!("etcd gets this node's pools of revision {}", applied.revision());
            outcome.receipt.changes.push(Change { service: None, backend: None, change });
            return Ok((applied.overruling(read, &applied), outcome));
        }
        let desired = self.desired.at(Arc::clone(read))?;
        let roster = desired.roster(&self.roster)?;
        self.admit_host(&desired)?;
        outcome = preview::outcome((&self.desired, &self.roster), (&desired, &roster));
        Ok((read.overruling(read, &applied), outcome))
    }
}

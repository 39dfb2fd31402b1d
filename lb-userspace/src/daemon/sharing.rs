//! The owner's part in a fleet: it applies the shared pools, and works out changes to them.

use std::sync::Arc;

use super::commands::{Outcome, log};
use super::owner::Owner;
use super::preview;
use crate::api::Edit;
use crate::config::Config;
use crate::dataplane::Round;
use crate::fleet::Shared;
use crate::problem::Problem;

impl Owner {
    fn applied(&self) -> Arc<Shared> {
        self.desired.shared.clone().unwrap_or_default()
    }

    /// A backend that this node cannot reach is taken all the same, as the others may reach it.
    pub fn follow(&mut self, shared: Arc<Shared>) -> Result<Round, Problem> {
        if shared.is_void() && !self.applied().is_void() {
            return Err(Problem::new("etcd has lost the fleet's services")
                .because("the nodes keep serving their last copy")
                .help("store them again with `lb config push FILE` on one of the nodes"));
        }
        if shared != self.applied() {
            let (revision, desired) = (shared.revision(), self.desired.at(shared)?);
            let roster = desired.roster(&self.roster)?;
            self.admit_host(&desired)?;
            let changes = preview::changes((&self.desired.config, &self.roster), (&desired.config, &roster));
            self.progress.followed = self.writer.round().next();
            self.commit(desired, roster)?;
            log(&changes);
            tracing::info!(revision, "applied the fleet's pools");
        }
        Ok(self.writer.round())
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
        self.follow(Arc::clone(read)).ok();
        // An etcd that was wiped gets the drains back too.
        let next = if read.is_void() {
            self.applied().unstored().pushed(file, reset)
        } else {
            read.pushed(file, reset)
        }?;
        let desired = self.desired.at(Arc::new(next.clone()))?;
        let roster = desired.roster(&self.roster)?;
        self.admit(&desired, &roster)?;
        Ok((next, preview::outcome((&self.desired, &self.roster), (&desired, &roster))))
    }
}

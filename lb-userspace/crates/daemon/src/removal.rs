//! An unforced `lb backend remove`: stop the backend's new flows first, then count the flows that it has.

use anyhow::Result;
use lb_dataplane::{Placed, Round};
use lb_model::api::Edit;
use lb_model::config::{BackendAddress, ServiceName};
use lb_model::plan::Roster;
use lb_model::problem::Problem;

use super::Handle;
use super::commands::Outcome;
use super::inbox::Inbox;
use super::owner::Owner;

type Target = (ServiceName, BackendAddress);

/// How far the owner has come with an edit.
pub enum Step {
    Done(Outcome),
    /// A slow table still gives these backends flows. The edit must be tried again once it does not.
    Fenced(Fence),
}

/// Gives the backends their new flows back when dropped, also if the client has gone.
pub struct Fence {
    targets: Vec<Target>,
    inbox: Inbox,
}

impl Drop for Fence {
    fn drop(&mut self) {
        let targets = std::mem::take(&mut self.targets);
        self.inbox.post(|events| events.commands.push_back(Box::new(move |owner| owner.unfence(&targets))));
    }
}

/// Whether a table gives a fenced backend slots, or is still being built and so might.
pub fn feeds_fenced(roster: &Roster, placed: &[Placed], round: Round) -> bool {
    roster.pools.iter().zip(placed).any(|(pool, placed)| {
        let mut members = pool.members.iter().zip(&placed.backends);
        members.any(|(member, backend)| member.is_fenced && (backend.slots > 0 || placed.round < round))
    })
}

impl Owner {
    /// Makes an edit that removes `targets`, provided that they have no flows once they can get no more.
    pub fn remove_if_unused(&mut self, edit: &Edit, targets: Vec<Target>) -> Result<Step, Problem> {
        let outcome = match self.fence(&targets) {
            Ok(false) => return Ok(Step::Fenced(Fence { targets, inbox: self.inbox.clone() })),
            Ok(true) => self.draft(edit).and_then(|drafted| self.finish_edit(drafted)),
            Err(error) => Err(error.into()),
        };
        self.unfence(&targets);
        outcome.map(Step::Done)
    }

    /// Returns whether no packet can begin a flow with any of them now.
    fn fence(&mut self, targets: &[Target]) -> Result<bool> {
        self.roster.set_fenced(targets, true);
        if self.feeds_fenced() {
            self.reconcile(false)?;
        }
        if self.feeds_fenced() {
            return Ok(false);
        }
        self.writer.wait_for_packets()?;
        Ok(true)
    }

    fn feeds_fenced(&self) -> bool {
        self.progress
            .placed
            .as_ref()
            .is_none_or(|placed| feeds_fenced(&self.roster, placed, self.writer.round()))
    }

    fn unfence(&mut self, targets: &[Target]) {
        if self.roster.set_fenced(targets, false) && self.reconcile(false).is_err() {
            // The next turn of the loop writes again, and logs why it cannot.
            self.progress.is_network_stale = true;
        }
    }
}

impl Handle {
    pub(super) async fn edit(&self, edit: Edit) -> Result<Outcome, Problem> {
        let mut fences = Vec::new();
        loop {
            let edit = edit.clone();
            match self.ask(move |owner| owner.edit(&edit)).await? {
                Step::Done(outcome) => return Ok(outcome),
                Step::Fenced(fence) => fences.push(fence),
            }
            self.view(|view| !view.feeds_fenced()).await?;
        }
    }
}

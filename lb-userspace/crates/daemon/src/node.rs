//! `lb node drain` and `lb node enable`.

use lb_model::api::NodeVerb;
use lb_model::change::Change;
use lb_model::config::Announce;
use lb_model::problem::Problem;
use lb_model::versioned::{Stored, Versioned};
use serde::{Deserialize, Serialize};

use super::commands::{Outcome, log};
use super::owner::Owner;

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

impl Owner {
    pub fn drain_node(&mut self, verb: NodeVerb) -> Result<Outcome, Problem> {
        let (before, node) = (self.node, Node { drained: verb == NodeVerb::Drain });
        let mut outcome = Outcome::default();
        let change = match (before.drained, node.drained) {
            (false, true) => "this node is drained",
            (true, true) => "this node is already drained",
            (true, false) => "this node is enabled",
            (false, false) => "this node is already enabled",
        };
        if before.drained != node.drained {
            self.store.write(&node)?;
            self.node = node;
        }
        self.reconcile(false).inspect_err(|_| {
            self.node = before;
            self.store.write(&before).ok();
        })?;
        let announce = self.desired.config.announce;
        outcome.receipt.warnings.extend((node.drained && announce != Announce::Route).then(|| {
            format!("with announce = \"{announce}\" there is no route to withdraw; traffic leaves only if something watches /readyz")
        }));
        outcome.receipt.changes.push(Change { service: None, backend: None, change: change.into() });
        log(&outcome.receipt.changes);
        Ok(outcome)
    }
}

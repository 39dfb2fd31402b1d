//! Adds up the flows that a drain still waits for.

use std::collections::BTreeMap;

use lb_model::api::{DrainingBackend, FleetNode};
use lb_model::edit::Untracked;
use lb_model::problem::{Problem, count};

use super::Progress;

/// The names of nodes, by id.
pub type Awaited = BTreeMap<String, String>;

/// What is left of a drained backend's flows.
#[derive(Default)]
pub struct Left {
    live: u32,
    idle: u32,
    /// On this node only, as is the next.
    pub closed: u32,
    pub ended_by: Option<&'static str>,
    clients: u32,
    untracked: Untracked,
}

impl Left {
    pub fn add(&mut self, live: u32, idle: u32, clients: u32, untracked: Untracked) {
        self.clients = self.clients.saturating_add(clients);
        self.live = self.live.saturating_add(live);
        self.idle = self.idle.saturating_add(idle);
        self.untracked = self.untracked.max(untracked);
    }

    /// With flow sync, each node has copies of the others' flows, which must not be counted twice.
    fn join(&mut self, other: &Self, are_copies: bool) {
        if are_copies {
            (self.live, self.idle) = (self.live.max(other.live), self.idle.max(other.idle));
            (self.clients, self.untracked) =
                (self.clients.max(other.clients), self.untracked.max(other.untracked));
        } else {
            self.add(other.live, other.idle, other.clients, other.untracked);
        }
    }

    /// Adds what `others` have left, if they serve `revision`. `awaited` has those that were not done at the last look.
    pub fn with_nodes(
        mut self,
        others: &[&FleetNode],
        (revision, are_copies): (i64, bool),
        is_meant: impl Fn(&DrainingBackend) -> bool,
        awaited: &mut Awaited,
    ) -> Result<Progress, Problem> {
        if let Some((_, name)) = awaited.iter().find(|(id, _)| others.iter().all(|node| node.id != **id)) {
            return Err(Problem::new(format!(
                "node {name} left the fleet before it had drained the backend"
            ))
            .because(
                "its flows may have gone on through other nodes, which count them only once they are seen",
            )
            .help("make sure that it gets no traffic, then run this again"));
        }
        awaited.clear();
        let mut behind = None;
        for node in others {
            if node.cut_off {
                behind = Some(node.absence());
                continue;
            }
            let is_behind = node.state.revision < revision;
            if is_behind {
                behind.get_or_insert_with(|| format!("waiting for node {} to apply the change", node.name()));
            }
            let (mut holds_flows, mut left_there) = (false, Left::default());
            for there in node.state.draining.iter().filter(|it| is_meant(it)) {
                holds_flows |= there.flows > 0
                    || there.remembered_clients > 0
                    || there.untracked_flows == Untracked::Live;
                left_there.add(
                    there.flows,
                    there.idle_flows,
                    there.remembered_clients,
                    there.untracked_flows,
                );
            }
            self.join(&left_there, are_copies);
            if is_behind || holds_flows {
                awaited.insert(node.id.clone(), node.name());
            }
        }
        Ok(behind.map_or_else(|| self.progress(), Progress::Waiting))
    }

    pub fn progress(&self) -> Progress {
        let mut awaited = Vec::new();
        if self.live > 0 {
            awaited.push(format!("{} left", count(self.live, "live flow")));
        }
        if self.clients > 0 {
            awaited.push(format!("{} may return", count(self.clients, "remembered client")));
        }
        if self.untracked == Untracked::Live {
            awaited.push(format!("it may have untracked flows: {}", Untracked::CAUSE));
        }
        if awaited.is_empty() {
            Progress::Done(self.outcome())
        } else {
            Progress::Waiting(awaited.join(", and "))
        }
    }

    fn outcome(&self) -> String {
        if let Some(limit) = self.ended_by {
            return format!("drained: {limit} has ended any flows that were left");
        }
        let mut rest = Vec::new();
        if self.idle > 0 {
            rest.push(format!("{} silent past idle_timeout", self.idle));
        }
        if self.untracked == Untracked::Idle {
            rest.push("untracked ones may be silent past idle_timeout".into());
        }
        if self.closed > 0 {
            rest.push(format!("{} closed by their clients, and may still await an answer", self.closed));
        }
        if rest.is_empty() {
            "drained: no flows are left".into()
        } else {
            format!("drained: no live flows are left; {}", rest.join("; "))
        }
    }
}

//! What the API, the metrics and the signals can ask of the daemon.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use lb_model::api::{
    Actor, BackendVerb, Command, Edit, FleetStatus, FlowQuery, ForgetNode, NodeReport, Receipt, Status,
    StatusQuery, TraceQuery,
};
use lb_model::plan::MemberId;
use lb_model::problem::Problem;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::caller::{Caller, stopping};
use crate::fleet::Follower;
use crate::inbox::Inbox;
use crate::kubernetes::Contact;
use crate::owner::{Job, Outcome, Step};
use crate::sync::{SILENCE_TIMEOUT, Scan};
use crate::tracer::Trace;
use crate::view::View;

/// How long `backend add` waits to be able to say whether the backend takes flows.
const FIRST_RESULTS: Duration = Duration::from_secs(3);
/// How long a command waits for the peers to have the flows that it has made differ.
const SYNC_TIMEOUT: Duration = Duration::from_secs(2);
/// Batches of lines that wait for a slow reader.
const BACKLOG: usize = 16;

#[derive(Clone)]
pub struct Handle {
    pub owner: Caller,
    /// Only with `--etcd`.
    pub follower: Option<Arc<Follower>>,
    pub cluster: Contact,
}

/// Gives fenced backends their new flows back when dropped, also if the client has gone.
struct Fence {
    backends: Vec<MemberId>,
    inbox: Inbox<Job>,
}

impl Drop for Fence {
    fn drop(&mut self) {
        let backends = std::mem::take(&mut self.backends);
        self.inbox.submit(Box::new(move |owner| owner.unfence(&backends)));
    }
}

impl Handle {
    pub async fn status(&self, query: StatusQuery) -> Result<Status, Problem> {
        let (follower, cluster) = (self.follower.clone(), self.cluster.clone());
        self.owner
            .read(move |view| {
                let (fleet, kubernetes) = (follower.map(|it| it.status(view)), cluster.status(&view.desired));
                Ok(Status { fleet, kubernetes, ..view.status(&query)? })
            })
            .await
    }

    /// With every node.
    pub async fn fleet(&self) -> Result<FleetStatus, Problem> {
        let follower = self.follower.as_ref().ok_or_else(Follower::absent)?;
        let nodes = Some(follower.nodes().await?);
        Ok(FleetStatus { nodes, ..follower.status(&*self.owner.view(|_| true).await?) })
    }

    /// The flows that depend on this node. A flow that follows its table depends on it too if another node's differs.
    pub async fn node(&self) -> Result<NodeReport, Problem> {
        let mut report = self.owner.read(View::node).await?;
        if let Some(node) = &self.owner.view(|_| true).await?.flow_sync {
            // Sync sends the flows in which any peer's table differs.
            let late = node.flush(Scan::Always, SILENCE_TIMEOUT).await;
            let peers = node.status().1;
            if peers.is_empty() {
                report.unconfirmed.push("there is no peer: every address in peers is this host's own".into());
            }
            for (address, peer) in peers {
                let is_late = late.contains(&address).then(|| "has not confirmed them yet".into());
                report
                    .unconfirmed
                    .extend(peer.shortfall().or(is_late).map(|why| format!("peer {address} {why}")));
            }
        } else if let Some(follower) = &self.follower {
            report.doubts.extend(follower.doubts(|node| node.disagreement.is_some()).await);
        }
        Ok(report)
    }

    pub async fn forget(&self, request: ForgetNode, actor: Actor) -> Result<Receipt, Problem> {
        self.follower.as_ref().ok_or_else(Follower::absent)?.forget(&request.node, &actor).await
    }

    async fn edit(&self, edit: Edit, actor: &Actor) -> Result<Outcome, Problem> {
        let mut fences = Vec::new();
        loop {
            let (edit, actor, inbox) = (edit.clone(), actor.clone(), self.owner.inbox().clone());
            // The fence is made in the job, so that it is dropped even if nobody takes the answer.
            let step = self.owner.ask(move |owner| match owner.edit(&edit, &actor)? {
                Step::Done(outcome) => Ok(ControlFlow::Break(outcome)),
                Step::Fenced(backends) => Ok(ControlFlow::Continue(Fence { backends, inbox })),
            });
            match step.await? {
                ControlFlow::Break(outcome) => return Ok(outcome),
                ControlFlow::Continue(fence) => fences.push(fence),
            }
            self.owner.view(|view| !view.may_send_to_fenced()).await?;
        }
    }

    /// Returns once the data path has the change.
    pub async fn command(&self, command: Command, actor: Actor) -> Result<Receipt, Problem> {
        let reports_usability =
            matches!(command, Command::Edit(Edit::Backend(BackendVerb::Add | BackendVerb::Enable, _)));
        let awaited = match &command {
            Command::Edit(Edit::Backend(verb, request)) if request.wait => Some(*verb),
            _ => None,
        };
        let takes_backend_out =
            matches!(command, Command::Edit(Edit::Backend(BackendVerb::Drain | BackendVerb::Remove, _)));
        let is_edit = matches!(command, Command::Edit(_));
        let Outcome { mut receipt, generation, moves } = match (command, &self.follower) {
            (Command::Edit(edit), Some(follower)) => follower.edit(&self.owner, edit, &actor).await?,
            (Command::Push(push), Some(follower)) => follower.push(&self.owner, push, &actor).await?,
            (Command::Edit(edit), None) => self.edit(edit, &actor).await?,
            (Command::Recover(recover), Some(follower)) => {
                follower.recover(&self.owner, recover, &actor).await?
            }
            (Command::Push(_) | Command::Recover(_), None) => return Err(Follower::absent()),
            (Command::Reload(reload), _) => {
                self.owner.ask(move |owner| Ok(owner.reload(reload, &actor)?)).await?
            }
            (Command::Node(verb), _) => self.owner.ask(move |owner| owner.drain_node(verb, &actor)).await?,
        };
        if let Some(moves) = moves {
            receipt.slots_moved = Some(spawn_blocking(|| moves.count()).await.map_err(stopping)??);
        }
        let view = self
            .owner
            .view(|view| {
                if is_edit {
                    view.has_built(&receipt.changes, generation)
                } else {
                    view.has_reached(generation)
                }
            })
            .await?;
        if let Some(node) = &view.flow_sync {
            // A drain counts next, and must know by then of a peer that has just been lost.
            let limit = if awaited == Some(BackendVerb::Drain) {
                SILENCE_TIMEOUT + SYNC_TIMEOUT
            } else {
                SYNC_TIMEOUT
            };
            let late = node.flush(Scan::IfNeeded, limit).await;
            let warning = |peer| {
                format!("peer {peer} has not yet confirmed that it has the flows which this change affects")
            };
            receipt.warnings.extend(late.into_iter().map(warning));
        }
        // A wait says as much itself.
        if let Some(follower) = self.follower.as_ref().filter(|_| takes_backend_out && awaited.is_none()) {
            receipt.warnings.extend(follower.doubts(|_| false).await);
        }
        if awaited == Some(BackendVerb::Drain) {
            // The client counts next, and a packet that still reads the old table may begin a flow.
            self.owner.read(|view| Ok(view.maps.grace.wait().map_err(anyhow::Error::from)?)).await?;
        } else if awaited == Some(BackendVerb::Enable) {
            let changes = receipt.changes.clone();
            self.owner.ask(move |owner| Ok(owner.recheck(&changes)?)).await?;
        } else if reports_usability {
            timeout(FIRST_RESULTS, self.owner.view(|view| view.has_settled(&receipt.changes))).await.ok();
            let generation = self.owner.view(|_| true).await?.generation;
            let view = self.owner.view(|view| view.has_built(&receipt.changes, generation)).await?;
            receipt.warnings.extend(view.obstacles(&receipt.changes));
        }
        Ok(receipt)
    }

    /// A reader may take its time, so each has a thread of its own.
    pub async fn flows(&self, query: FlowQuery) -> Result<mpsc::Receiver<Vec<u8>>, Problem> {
        let (view, (lines, taken)) = (self.owner.view(|_| true).await?, mpsc::channel(BACKLOG));
        view.admit(&query)?;
        let now = view.clock.now()?;
        let list = move || view.list_flows(&query, now, |batch| lines.blocking_send(batch).is_ok());
        std::thread::Builder::new().name("flows".into()).spawn(list).map_err(anyhow::Error::from)?;
        Ok(taken)
    }

    /// The trace lasts until the receiver is dropped.
    pub async fn trace(&self, query: TraceQuery) -> Result<mpsc::Receiver<Vec<u8>>, Problem> {
        let (lines, taken) = mpsc::channel(BACKLOG);
        self.owner.view(|_| true).await?.admit(&query.flows())?;
        self.owner.ask(|owner| Ok(owner.start_trace(Trace { query, lines })?)).await?;
        Ok(taken)
    }
}

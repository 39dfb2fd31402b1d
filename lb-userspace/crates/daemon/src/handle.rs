//! How the API, the metrics and the signals reach the owner of the state.

use std::sync::Arc;
use std::time::Duration;

use lb_model::api::{BackendVerb, Command, Edit, FlowQuery, Receipt, Status, StatusQuery, TraceQuery};
use lb_model::problem::{Kind, Problem};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::commands::Outcome;
use super::follower::Follower;
use super::inbox::Inbox;
use super::owner::Owner;
use super::tracer::Trace;
use super::view::View;

/// How long `backend add` waits to be able to say whether the backend takes flows.
const FIRST_RESULTS: Duration = Duration::from_secs(3);
/// How long the owner may be busy before the daemon counts as stuck.
const STUCK: Duration = Duration::from_secs(10);
/// How long the owner may be busy with other work before a command that waits for its turn is refused.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a command that has begun may take, and how long its tables may.
const WORK_TIMEOUT: Duration = Duration::from_mins(5);
/// Batches of lines that wait for a slow reader.
const BACKLOG: usize = 16;

pub type Views = watch::Receiver<Option<Arc<View>>>;

#[derive(Clone)]
pub struct Handle {
    pub(super) inbox: Inbox,
    pub(super) views: Views,
    /// Only with `--etcd`.
    pub(super) follower: Option<Arc<Follower>>,
}

fn stopping<E>(_: E) -> Problem {
    Problem::new("the daemon is stopping").help("try again once it has restarted; a change is safe to repeat")
}

fn unfinished<E>(_: E) -> Problem {
    Problem::new(format!("the daemon has not finished after {}", humantime::format_duration(WORK_TIMEOUT)))
        .help("see its log; the change may still be made, and is safe to repeat")
        .kind(Kind::Timeout)
}

impl Handle {
    pub(super) async fn view(&self, is_wanted: impl Fn(&View) -> bool) -> Result<Arc<View>, Problem> {
        let mut views = self.views.clone();
        let view = views.wait_for(|view| view.as_deref().is_some_and(&is_wanted));
        let view = timeout(WORK_TIMEOUT, view).await.map_err(unfinished)?.map_err(stopping)?;
        view.clone().ok_or_else(|| stopping(()))
    }

    /// Returns once the first results are in, or have been waited for long enough.
    pub async fn opened(&self) {
        self.views.clone().wait_for(Option::is_some).await.ok();
    }

    pub fn is_stuck(&self) -> bool {
        self.inbox.neglect() > STUCK
    }

    /// Why this node should get no traffic.
    pub fn unreadiness(&self) -> Option<&'static str> {
        self.views.borrow().as_ref().map_or(Some("starting"), |view| view.unreadiness())
    }

    /// Reading may scan the flow table, so it gets a thread.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let view = self.view(|_| true).await?;
        spawn_blocking(move || read(&view)).await.map_err(stopping)?
    }

    pub async fn status(&self, query: StatusQuery) -> Result<Status, Problem> {
        let follower = self.follower.clone();
        self.read(move |view| {
            Ok(Status { fleet: follower.map(|it| it.status(view)), ..view.status(&query)? })
        })
        .await
    }

    pub(super) async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Owner) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let (reply, mut answer) = oneshot::channel();
        // Whoever takes the job out decides: the owner to run it, or this to withdraw it.
        let job = Arc::new(Mutex::new(Some(job)));
        let queued = Arc::clone(&job);
        let run = move |owner: &mut Owner| {
            let job = queued.lock().take();
            // A client that has given up must not have its change made long after.
            if let Some(job) = job.filter(|_| !reply.is_closed()) {
                reply.send(job(owner)).ok();
            }
        };
        self.inbox.post(|events| events.commands.push_back(Box::new(run)));
        loop {
            if let Ok(answer) = timeout(Duration::from_secs(1), &mut answer).await {
                return answer.map_err(stopping)?;
            }
            let busy = self.inbox.neglect();
            if busy > QUEUE_TIMEOUT && job.lock().take().is_some() {
                return Err(Problem::new("the daemon is stuck, so the command was not begun")
                    .because(format!("it has been busy with one task for {} s", busy.as_secs()))
                    .help("try again; or kill it and start it again, through which the data path keeps forwarding"));
            }
            if busy > WORK_TIMEOUT {
                return Err(unfinished(()));
            }
        }
    }

    /// Returns once the data path has the change.
    pub async fn command(&self, command: Command) -> Result<Receipt, Problem> {
        let reports_usability =
            matches!(command, Command::Edit(Edit::Backend(BackendVerb::Add | BackendVerb::Enable, _)));
        let awaited = match &command {
            Command::Edit(Edit::Backend(verb, request)) if request.wait => Some(*verb),
            _ => None,
        };
        let is_edit = matches!(command, Command::Edit(_));
        let Outcome { mut receipt, round, moves } = match (command, &self.follower) {
            (Command::Edit(edit), Some(follower)) => follower.edit(self, edit).await?,
            (Command::Push(push), Some(follower)) => follower.push(self, push).await?,
            (Command::Edit(edit), None) => self.edit(edit).await?,
            (Command::Recover(recover), Some(follower)) => follower.recover(self, recover).await?,
            (Command::Push(_) | Command::Recover(_), None) => return Err(Follower::absent()),
            (Command::Reload(reload), _) => self.ask(move |owner| Ok(owner.reload(reload)?)).await?,
            (Command::Node(verb), _) => self.ask(move |owner| owner.drain_node(verb)).await?,
        };
        if let Some(moves) = moves {
            receipt.slots_moved = Some(spawn_blocking(|| moves.count()).await.map_err(stopping)??);
        }
        self.view(
            |view| if is_edit { view.has_built(&receipt.changes, round) } else { view.has_reached(round) },
        )
        .await?;
        if awaited == Some(BackendVerb::Drain) {
            // The client counts next, and a packet that still reads the old table may begin a flow.
            self.read(|view| Ok(view.maps.grace.wait().map_err(anyhow::Error::from)?)).await?;
        } else if awaited == Some(BackendVerb::Enable) {
            let changes = receipt.changes.clone();
            self.ask(move |owner| Ok(owner.recheck(&changes)?)).await?;
        } else if reports_usability {
            timeout(FIRST_RESULTS, self.view(|view| view.has_settled(&receipt.changes))).await.ok();
            let round = self.view(|_| true).await?.round;
            let view = self.view(|view| view.has_built(&receipt.changes, round)).await?;
            receipt.warnings.extend(view.obstacles(&receipt.changes));
        }
        Ok(receipt)
    }

    /// A reader may take its time, so each has a thread of its own.
    pub async fn flows(&self, query: FlowQuery) -> Result<mpsc::Receiver<Vec<u8>>, Problem> {
        let (view, (lines, taken)) = (self.view(|_| true).await?, mpsc::channel(BACKLOG));
        view.admit(&query)?;
        let now = view.clock.now()?;
        let list = move || view.list_flows(&query, now, |batch| lines.blocking_send(batch).is_ok());
        std::thread::Builder::new().name("flows".into()).spawn(list).map_err(anyhow::Error::from)?;
        Ok(taken)
    }

    /// The trace lasts until the receiver is dropped.
    pub async fn trace(&self, query: TraceQuery) -> Result<mpsc::Receiver<Vec<u8>>, Problem> {
        let (lines, taken) = mpsc::channel(BACKLOG);
        self.view(|_| true).await?.admit(&query.flows())?;
        self.ask(|owner| Ok(owner.start_trace(Trace { query, lines })?)).await?;
        Ok(taken)
    }
}

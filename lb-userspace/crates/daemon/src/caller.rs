//! How other threads reach the owner: they read its latest view, or have it run a job.

use std::sync::Arc;
use std::time::Duration;

use lb_model::problem::{Kind, Problem};
use lb_model::readiness::{Obstacle, Readiness};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::inbox::Inbox;
use crate::owner::{Job, Owner};
use crate::view::{View, Views};

/// How long the owner may be busy before the daemon counts as stuck.
const STUCK: Duration = Duration::from_secs(10);
/// How long the owner may be busy with other work before a command that waits for its turn is refused.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a command that has begun may take, and how long its tables may.
const WORK_TIMEOUT: Duration = Duration::from_mins(5);

#[derive(Clone)]
pub struct Caller {
    inbox: Inbox<Job>,
    views: Views,
}

pub fn stopping<E>(_: E) -> Problem {
    Problem::new("the daemon is stopping").help("try again once it has restarted; a change is safe to repeat")
}

fn unfinished<E>(_: E) -> Problem {
    Problem::new(format!("the daemon has not finished after {}", humantime::format_duration(WORK_TIMEOUT)))
        .help("see its log; the change may still be made, and is safe to repeat")
        .kind(Kind::Timeout)
}

impl Caller {
    pub fn new(inbox: Inbox<Job>, views: Views) -> Self {
        Self { inbox, views }
    }

    pub fn inbox(&self) -> &Inbox<Job> {
        &self.inbox
    }

    pub fn views(&self) -> Views {
        self.views.clone()
    }

    pub async fn view(&self, is_wanted: impl Fn(&View) -> bool) -> Result<Arc<View>, Problem> {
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
        self.inbox.busy_for() > STUCK
    }

    /// For `/readyz`: why this node should get no traffic, or none of one service. It never waits.
    pub fn obstacle(&self, service: Option<&str>) -> Result<Option<Obstacle>, Problem> {
        self.inbox.note_readyz();
        let view = self.views.borrow().clone();
        let Some(view) = view else { return Ok(Readiness::starting().obstacle().cloned()) };
        Ok(view.obstacle(service)?.cloned())
    }

    /// Runs `read` on a thread of its own, since it may scan the flow table.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let view = self.view(|_| true).await?;
        let answer = timeout(WORK_TIMEOUT, spawn_blocking(move || read(&view))).await;
        answer.map_err(unfinished)?.map_err(stopping)?
    }

    pub async fn ask<T: Send + 'static>(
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
                let answer = job(owner);
                // The client may ask a question next, so the view must show the change first.
                owner.publish();
                reply.send(answer).ok();
            }
        };
        self.inbox.submit(Box::new(run));
        loop {
            if let Ok(answer) = timeout(Duration::from_secs(1), &mut answer).await {
                return answer.map_err(stopping)?;
            }
            let busy = self.inbox.busy_for();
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
}

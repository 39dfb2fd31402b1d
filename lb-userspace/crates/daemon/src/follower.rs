//! Keeps this node in step with etcd, and carries its commands there.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use lb_model::api::{Edit, FleetStatus, Push, Recover};
use lb_model::config;
use lb_model::fleet::Shared;
use lb_model::problem::Problem;
use lb_sources::etcd::Etcd;

use super::Handle;
use super::commands::Outcome;
use super::owner::Owner;
use super::view::View;

/// How often a change is worked out again because another came first.
pub const SWAPS: u32 = 32;
const RETRY: Duration = Duration::from_millis(500);
const RETRY_REFUSED: Duration = Duration::from_secs(5);

pub struct Follower {
    pub etcd: Etcd,
    pub name: String,
    /// Tells nodes of one name apart, and lasts as long as the data path.
    pub id: std::sync::OnceLock<String>,
    /// Held from a read until it is applied, so that an older one is never applied after a newer.
    turn: tokio::sync::Mutex<()>,
    trouble: parking_lot::Mutex<Option<Problem>>,
}

pub fn refused(problem: Problem) -> Problem {
    Problem { error: format!("{}, so nothing was changed", problem.error), ..problem }
}

pub fn contended() -> Problem {
    Problem::new("other changes to the fleet kept coming first, so this one was not made").help("try again")
}

impl Follower {
    pub fn new(etcd: Etcd, name: String) -> Self {
        Self { etcd, name, id: <_>::default(), turn: <_>::default(), trouble: <_>::default() }
    }

    pub fn absent() -> Problem {
        Problem::new("this node is in no fleet")
            .help("start it with `lb run --etcd URL`; on its own, change its config file and run `lb reload`")
    }

    pub(super) fn note(&self, problem: Option<Problem>) {
        let before = std::mem::replace(&mut *self.trouble.lock(), problem.clone());
        match problem {
            Some(Problem { error, cause, help, .. })
                if before.as_ref().is_none_or(|it| it.error != error) =>
            {
                tracing::error!(error, cause, help, "not following etcd; the present pools stay");
            }
            None if before.is_some() => tracing::info!("following etcd again"),
            _ => {}
        }
    }

    pub fn status(&self, view: &View) -> FleetStatus {
        FleetStatus {
            node: self.id.get().cloned().unwrap_or_default(),
            revision: view.desired.shared.as_ref().map_or(0, |it| it.revision()),
            error: self.trouble.lock().as_ref().map(Problem::with_cause),
            conflict: view.conflict,
            nodes: None,
        }
    }

    pub async fn run(&self, daemon: &Handle) {
        loop {
            let turn = self.turn.lock().await;
            let (shared, revision) = match self.etcd.pools().await {
                Ok(read) => read,
                Err(problem) => {
                    drop(turn);
                    self.note(Some(problem));
                    tokio::time::sleep(RETRY).await;
                    continue;
                }
            };
            let problem = daemon.ask(|owner| owner.follow(Arc::new(shared))).await.err();
            drop(turn);
            let patience = if problem.is_some() { RETRY_REFUSED } else { Duration::MAX };
            self.note(problem);
            tokio::time::timeout(patience, self.etcd.pools_may_have_changed(revision)).await.ok();
        }
    }

    pub async fn edit(&self, daemon: &Handle, edit: Edit) -> Result<Outcome, Problem> {
        self.change(daemon, false, move |owner, read| owner.propose_edit(read, &edit)).await
    }

    pub async fn push(
        &self,
        daemon: &Handle,
        Push { config, dry_run, reset }: Push,
    ) -> Result<Outcome, Problem> {
        let file =
            daemon.read(move |_| config::parse(&config, Path::new("the config"))).await.map(Arc::new)?;
        self.change(daemon, dry_run, move |owner, read| owner.propose_push(read, &file, reset)).await
    }

    pub async fn recover(
        &self,
        daemon: &Handle,
        Recover { keep, dry_run }: Recover,
    ) -> Result<Outcome, Problem> {
        self.change(daemon, dry_run, move |owner, read| owner.propose_recovery(read, keep)).await
    }

    async fn change(
        &self,
        daemon: &Handle,
        dry_run: bool,
        propose: impl FnOnce(&mut Owner, &Arc<Shared>) -> Result<(Shared, Outcome), Problem>
        + Clone
        + Send
        + 'static,
    ) -> Result<Outcome, Problem> {
        let _turn = self.turn.lock().await;
        for swap in 0..SWAPS {
            let read = Arc::new(self.etcd.pools().await.map_err(refused)?.0);
            let (propose, base) = (propose.clone(), Arc::clone(&read));
            let (next, mut outcome) = daemon.ask(move |owner| propose(owner, &base)).await?;
            if dry_run {
                return Ok(outcome);
            }
            if let Some(stored) = self.etcd.swap_pools(&read, next).await? {
                outcome.round =
                    daemon.ask(|owner| owner.follow(Arc::new(stored))).await.map_err(|problem| Problem {
                        error: format!("the fleet has the change, but this node has not: {}", problem.error),
                        ..problem
                    })?;
                return Ok(outcome);
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..=5 * u64::from(swap)))).await;
        }
        Err(contended())
    }
}

impl Handle {
    /// With every node.
    pub async fn fleet(&self) -> Result<FleetStatus, Problem> {
        let follower = self.follower.as_ref().ok_or_else(Follower::absent)?;
        let revision = follower.etcd.pools().await?.0.revision();
        let nodes = Some(follower.etcd.nodes(revision).await?);
        Ok(FleetStatus { nodes, ..follower.status(&*self.view(|_| true).await?) })
    }
}

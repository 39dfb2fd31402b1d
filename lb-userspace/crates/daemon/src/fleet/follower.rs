//! Keeps this node in step with etcd, and carries its commands there.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use lb_model::api::{Actor, Edit, FleetNode, FleetStatus, Push, Receipt, Recover};
use lb_model::change::Change;
use lb_model::config;
use lb_model::fleet::Shared;
use lb_model::problem::{Kind, Problem};
use lb_model::sharing::Proposal;
use lb_sources::etcd::{Author, Etcd};

use crate::caller::Caller;
use crate::owner::{Outcome, Owner};
use crate::view::View;
use crate::{history, user};

/// How often a change is worked out again because another came first.
pub const SWAPS: u32 = 32;
const RETRY: Duration = Duration::from_millis(500);
const RETRY_REFUSED: Duration = Duration::from_secs(5);
/// How long a command that has done its work waits to hear of the other nodes.
const LISTING: Duration = Duration::from_secs(2);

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

    pub(crate) fn note(&self, problem: Option<Problem>) {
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

    pub(crate) fn status(&self, view: &View) -> FleetStatus {
        FleetStatus {
            node: self.id.get().cloned().unwrap_or_default(),
            revision: view.desired.shared.as_ref().map_or(0, |it| it.revision()),
            error: self.trouble.lock().as_ref().map(Problem::with_cause),
            conflict: view.following.conflict,
            nodes: None,
        }
    }

    /// As etcd lists them now.
    pub(crate) async fn nodes(&self) -> Result<Vec<FleetNode>, Problem> {
        self.etcd.nodes(self.etcd.pools().await?.0.revision()).await
    }

    /// Why nodes may be forwarding by other pools than etcd's. `is_lagging` picks out more of those that do report.
    pub(crate) async fn doubts(&self, is_lagging: impl Fn(&FleetNode) -> bool) -> Vec<String> {
        let is_following = self.trouble.lock().is_none();
        let listed = if is_following { tokio::time::timeout(LISTING, self.nodes()).await.ok() } else { None };
        let Some(Ok(nodes)) = listed else {
            return vec!["this node is not following etcd, so the other nodes may have other tables".into()];
        };
        let doubt = |node: &FleetNode| {
            if node.cut_off {
                return Some(node.absence());
            }
            is_lagging(node)
                .then(|| format!("node {} has other tables, or is cut off from etcd", node.name()))
        };
        nodes.iter().filter_map(doubt).collect()
    }

    /// `lb node forget`. It takes every node of that name that is cut off.
    pub(crate) async fn forget(&self, selector: &str, actor: &Actor) -> Result<Receipt, Problem> {
        let mut nodes = self.nodes().await.map_err(refused)?;
        nodes.retain(|node| node.id == selector || node.state.name == selector);
        if nodes.is_empty() {
            return Err(Problem::new(format!("the fleet has no node {}", selector.escape_debug()))
                .help("`lb status --fleet` lists the nodes")
                .kind(Kind::NotFound));
        }
        if !nodes.iter().any(|node| node.cut_off) {
            return Err(Problem::new(format!("node {} is not cut off from etcd", nodes[0].name()))
                .because("it has reported within the last 30 s")
                .help(
                    "a node that is stopped with SIGTERM leaves by itself; after a crash, wait and try again",
                ));
        }
        let mut receipt = Receipt { changed: true, ..Receipt::default() };
        for node in nodes.iter().filter(|node| node.cut_off) {
            self.etcd.forget(&node.id).await?;
            let change = format!("node {} is forgotten", node.name());
            let change = Change::of_node(change);
            history::record_changes(std::slice::from_ref(&change), actor, &config::Config::default());
            receipt.changes.push(change);
        }
        Ok(receipt)
    }

    pub(crate) async fn run(&self, daemon: &Caller) {
        loop {
            let turn = self.turn.lock().await;
            let (shared, revision, author) = match self.etcd.pools_and_author().await {
                Ok(read) => read,
                Err(problem) => {
                    drop(turn);
                    self.note(Some(problem));
                    tokio::time::sleep(RETRY).await;
                    continue;
                }
            };
            let problem = daemon.ask(|owner| owner.follow(&Arc::new(shared), author)).await.err();
            drop(turn);
            let retry_after = if problem.is_some() { RETRY_REFUSED } else { Duration::MAX };
            self.note(problem);
            tokio::time::timeout(retry_after, self.etcd.pools_may_have_changed(revision)).await.ok();
        }
    }

    pub(crate) async fn edit(&self, daemon: &Caller, edit: Edit, actor: &Actor) -> Result<Outcome, Problem> {
        self.change(daemon, actor, false, move |owner, read| owner.propose_edit(read, &edit)).await
    }

    pub(crate) async fn push(
        &self,
        daemon: &Caller,
        Push { config, dry_run, reset }: Push,
        actor: &Actor,
    ) -> Result<Outcome, Problem> {
        let file =
            daemon.read(move |_| config::parse(&config, Path::new("the config"))).await.map(Arc::new)?;
        self.change(daemon, actor, dry_run, move |owner, read| owner.propose_push(read, &file, reset)).await
    }

    pub(crate) async fn recover(
        &self,
        daemon: &Caller,
        Recover { keep, dry_run }: Recover,
        actor: &Actor,
    ) -> Result<Outcome, Problem> {
        self.change(daemon, actor, dry_run, move |owner, read| owner.propose_recovery(read, keep)).await
    }

    async fn change(
        &self,
        daemon: &Caller,
        actor: &Actor,
        dry_run: bool,
        propose: impl FnOnce(&mut Owner, &Arc<Shared>) -> Result<Proposal, Problem> + Clone + Send + 'static,
    ) -> Result<Outcome, Problem> {
        let _turn = self.turn.lock().await;
        for swap in 0..SWAPS {
            let (read, _, last_author) = self.etcd.pools_and_author().await.map_err(refused)?;
            let read = Arc::new(read);
            let author = Author::new(
                user::on_this_host(actor.user.as_deref().unwrap_or("?")),
                &read,
                last_author.as_ref(),
            );
            let (propose, base) = (propose.clone(), Arc::clone(&read));
            let job = move |owner: &mut Owner| {
                // What another has changed must be recorded as that one's. The proposal says if it cannot be followed.
                if last_author.is_some() && !owner.serves(&base) {
                    owner.follow(&base, last_author).ok();
                }
                propose(owner, &base)
            };
            let Proposal { next, receipt, moves } = daemon.ask(job).await?;
            let mut outcome = Outcome { receipt, moves, ..Outcome::default() };
            if dry_run {
                return Ok(outcome);
            }
            if let Some(stored) = self.etcd.swap_pools(&read, next, &author).await? {
                outcome.generation = daemon
                    .ask(|owner| owner.follow(&Arc::new(stored), Some(author)))
                    .await
                    .map_err(|problem| Problem {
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

//! The thread that talks to the API server. Reading a large list must not hold up the daemon's own API and checks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_model::kubernetes::Cluster;
use lb_model::problem::Problem;
use lb_sources::kubernetes::{ApiServer, Mirror};
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::{Contact, leader};
use crate::caller::Caller;
use crate::options::ClusterAccess;

/// Changes that come closer together than this are applied as one.
const LEAST_GAP: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_secs(2);
/// How often a Service that this host has refused is tried again.
const RETRY_REFUSED: Duration = Duration::from_secs(30);
const RESIGNING: Duration = Duration::from_secs(1);

pub struct Controller {
    /// None only while it is dropped.
    runtime: Option<Runtime>,
    mirror: Mirror,
    leader: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Controller {
    /// It lists at once, and does the rest once the daemon has started.
    pub fn start(access: ClusterAccess, daemon: Caller, contact: Contact) -> Result<Self, Problem> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime =
            builder.worker_threads(1).max_blocking_threads(2).thread_name("kubernetes").enable_all().build();
        let runtime = runtime.map_err(|error| Problem::new("cannot start threads").because(error))?;
        let server = runtime.block_on(ApiServer::find(access.kubeconfig.as_deref()))?;
        let mirror = runtime.block_on(async { Mirror::start(&server) });
        runtime.spawn(follow(mirror.clone(), daemon.clone(), contact.clone()));
        let (resign, resigned) = oneshot::channel();
        let leader =
            runtime.spawn(leader::run(server, mirror.clone(), daemon, contact, access.node_name, resigned));
        Ok(Self { runtime: Some(runtime), mirror, leader: Some((resign, leader)) })
    }

    /// Fails at the first error, or after `limit`.
    pub fn first_list(&self, limit: Duration) -> Result<Cluster, Problem> {
        let mut mirror = self.mirror.clone();
        let listed = async {
            loop {
                if let Some(outcome) = mirror.cluster().map(Ok).or_else(|| mirror.error().map(Err)) {
                    return outcome;
                }
                mirror.changed().await;
            }
        };
        tokio::runtime::Handle::current().block_on(timeout(limit, listed)).unwrap_or_else(|_| {
            Err(Problem::new(format!(
                "the Kubernetes API server has not listed its Services in {} s",
                limit.as_secs()
            ))
            .help("check that it runs, and that this host reaches it"))
        })
    }

    /// For a node that stops for good.
    pub fn resign(mut self) {
        if let Some((resign, leader)) = self.leader.take() {
            resign.send(()).ok();
            tokio::runtime::Handle::current().block_on(timeout(RESIGNING, leader)).ok();
        }
    }
}

impl Drop for Controller {
    /// Without waiting for a name that is being resolved.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Hands each new state of the cluster to the owner.
async fn follow(mut mirror: Mirror, daemon: Caller, contact: Contact) {
    daemon.opened().await;
    let (mut retried, mut last_problem) = (Instant::now(), None);
    loop {
        let Ok(view) = daemon.view(|_| true).await else { return };
        let (began, found) = (Instant::now(), view.desired.found().clone());
        drop(view);
        let retry = !found.host_refusals.is_empty() && retried.elapsed() >= RETRY_REFUSED;
        if retry {
            retried = began;
        }
        let problem = match mirror.cluster() {
            None if found.cluster.as_ref().is_some_and(|it| it.listing > 0) => last_problem.take(),
            None => Some(
                Problem::new("the API server has not yet listed its Services").help("check that it runs"),
            ),
            Some(cluster) if !retry && found.cluster.as_deref() == Some(&cluster) => None,
            Some(cluster) => {
                daemon.ask(move |owner| owner.follow_cluster(Arc::new(cluster), retry)).await.err()
            }
        };
        last_problem.clone_from(&problem);
        let pause = if problem.is_some() { RETRY } else { RETRY_REFUSED };
        contact.update(|it| it.unfollowed = mirror.error().or(problem));
        // So a busy cluster leaves the owner time for commands and checks.
        sleep((began.elapsed() / 8).clamp(LEAST_GAP, RETRY)).await;
        timeout(pause, mirror.changed()).await.ok();
    }
}

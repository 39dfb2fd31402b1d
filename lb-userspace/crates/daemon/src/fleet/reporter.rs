//! Tells the fleet what this node serves, and how far its drains have come.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use lb_model::api::{DrainingBackend, NodeState, PoolReport, PoolReports};
use lb_model::edit::Untracked;
use lb_model::plan::{Member, Pool};
use lb_sources::etcd::{Presence, Report};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::follower::Follower;
use crate::caller::Caller;
use crate::view::View;

const LEAST_GAP: Duration = Duration::from_millis(100);
const GAP: Duration = Duration::from_secs(1);

/// Once `leave` is sent, it takes the node's keys away and returns.
pub async fn run(
    daemon: Caller,
    follower: Arc<Follower>,
    mut presence: Presence,
    leave: oneshot::Receiver<()>,
) {
    let mut views = daemon.views();
    let keep_reporting = async {
        loop {
            views.mark_unchanged();
            let reporter = Arc::clone(&follower);
            let report = daemon.read(move |view| Ok(report(view, &reporter)?)).await.ok().flatten();
            // The follower meets the same failures, and logs them.
            presence.update(&follower.etcd, report).await.ok();
            sleep(LEAST_GAP).await;
            timeout(GAP, views.changed()).await.ok();
        }
    };
    tokio::select! {
        () = keep_reporting => {}
        Ok(()) = leave => {}
    }
    timeout(GAP, presence.end(&follower.etcd)).await.ok();
}

/// None while a table has yet to follow the revision, and a drained backend may still get flows.
fn report(view: &View, follower: &Follower) -> Result<Option<Report>> {
    if !view.has_reached(view.following.followed) {
        return Ok(None);
    }
    let members = view.pools().flat_map(|(pool, placed)| placed.join(pool).map(move |it| (pool, it)));
    let mut members = members.filter(|(_, (member, _))| member.is_draining()).peekable();
    let mut draining = Vec::new();
    if members.peek().is_some() {
        // A packet that still reads the old table may begin a flow.
        view.maps.grace.wait()?;
        let counts = view.maps.count_flows(view.clock.now()?);
        draining.extend(members.map(|(pool, (member, placed))| DrainingBackend {
            service: pool.service.name.clone(),
            backend: member.backend.address,
            flows: counts.of(placed.id).live,
            idle_flows: counts.of(placed.id).idle,
            untracked_flows: counts.of(placed.id).untracked,
            remembered_clients: counts.of(placed.id).clients,
        }));
        draining.retain(|it| {
            it.flows + it.idle_flows + it.remembered_clients > 0 || it.untracked_flows != Untracked::None
        });
    }
    let status = follower.status(view);
    let state = NodeState {
        name: follower.name.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
        // Its revision means nothing in this etcd, and a wait must not take it for one that has a drain.
        revision: if status.conflict.is_some() { 0 } else { status.revision },
        ready: view.is_ready,
        drained: view.is_drained,
        obstacle: view.readiness.obstacle().cloned(),
        error: status.error,
        draining,
        syncs_flows: view.flow_sync.is_some(),
    };
    let digests = view.pools().map(|(pool, placed)| (pool.service.name.clone(), placed.digest.to_string()));
    Ok(Some(Report { state, digests: digests.collect(), pools: pool_reports(view) }))
}

fn pool_reports(view: &View) -> PoolReports {
    let report = |(pool, _): (&Pool, _)| {
        let is_unusable = |it: &&Member| it.recheck.is_some() || !it.is_within_reach(&pool.service, false);
        let report = PoolReport {
            unusable: pool.members.iter().filter(is_unusable).map(|it| it.backend.address).collect(),
            discovered: view.desired.found().dns.targets(&pool.service.name).to_vec(),
        };
        (report != PoolReport::default()).then(|| (pool.service.name.clone(), report))
    };
    view.pools().filter_map(report).collect()
}

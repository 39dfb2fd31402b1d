//! How this node stands with its cluster.

use std::sync::Arc;

use lb_model::api::{KubernetesStatus, PoolStatus, ServiceProblem};
use lb_model::desired::Desired;
use lb_model::problem::Problem;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

#[derive(Clone, Default, PartialEq)]
pub struct ContactState {
    /// Why the watches have stopped, or what they gave is not served.
    pub unfollowed: Option<Problem>,
    /// A watch on a frozen API server only falls silent, so the election tells of that.
    pub unreachable: Option<Problem>,
    pub leader: Option<String>,
    pub is_leader: bool,
    pub leader_error: Option<Problem>,
}

impl ContactState {
    fn error(&self) -> Option<&Problem> {
        self.unfollowed.as_ref().or(self.unreachable.as_ref())
    }
}

#[derive(Clone, Default)]
pub struct Contact(Arc<Mutex<ContactState>>);

impl Contact {
    /// Logs what that changes.
    #[cfg(feature = "kubernetes")]
    pub fn update(&self, change: impl FnOnce(&mut ContactState)) {
        let mut state = self.0.lock();
        let before = state.clone();
        change(&mut state);
        let log = |before: Option<&Problem>, now: Option<&Problem>, failure: &str, recovery: &str| match now {
            Some(Problem { error, cause, help, .. }) if before.is_none_or(|it| it.error != *error) => {
                tracing::error!(error, cause, help, "{failure}");
            }
            None if before.is_some() => tracing::info!("{recovery}"),
            _ => {}
        };
        log(
            before.error(),
            state.error(),
            "not following the cluster; the present services stay",
            "following the cluster again",
        );
        log(
            before.leader_error.as_ref(),
            state.leader_error.as_ref(),
            "cannot act as the leader",
            "can act as the leader again",
        );
        if let Some(leader) = state.leader.as_ref().filter(|_| state.leader != before.leader) {
            tracing::info!(leader, "the cluster's balancers have a leader");
        }
    }

    /// None without `--kubernetes`.
    pub fn status(&self, desired: &Desired) -> Option<KubernetesStatus> {
        let (settings, cluster) = desired.config.kubernetes.as_ref().zip(desired.found().cluster.as_ref())?;
        let all = cluster.services.iter().map(|it| &*it.service);
        let ours: Vec<_> =
            all.clone().filter(|it| it.our_spec(settings).is_some() && !it.is_deleted).collect();
        // What this node has found itself comes before what the leader has.
        let problem =
            |service: &&lb_model::kubernetes::ClusterService| match desired.base.flaws.get(&service.key) {
                Some(flaw) => Some(ServiceProblem::new(&service.key, flaw.reason, &flaw.message)),
                None => service.condition.as_ref().filter(|it| !it.is_accepted).map(|it| ServiceProblem {
                    service: service.key.clone(),
                    reason: it.reason.clone(),
                    message: it.message.clone(),
                }),
            };
        let used: FxHashSet<_> = all.flat_map(lb_model::kubernetes::ClusterService::addresses).collect();
        let mut pools = Vec::new();
        for pool in &settings.pools {
            for (family, is_ipv4) in [("ipv4", true), ("ipv6", false)] {
                let ranges = pool.ranges.iter().filter(|range| range.is_ipv4() == is_ipv4);
                let addresses = ranges.map(|range| range.size()).fold(0, u64::saturating_add);
                let used =
                    used.iter().filter(|&&ip| ip.is_ipv4() == is_ipv4 && pool.contains(ip)).count() as u64;
                if addresses > 0 {
                    pools.push(PoolStatus {
                        name: pool.name.clone(),
                        family: family.into(),
                        addresses,
                        used,
                    });
                }
            }
        }
        let state = self.0.lock();
        Some(KubernetesStatus {
            class: settings.class.clone(),
            error: state.error().map(Problem::with_help),
            leader: state.leader.clone(),
            is_leader: state.is_leader,
            leader_error: state.leader_error.as_ref().map(Problem::with_help),
            services: ours.len(),
            pending: ours.iter().filter(|it| it.ingress.is_empty()).count(),
            problems: ours.iter().filter_map(problem).collect(),
            pools,
        })
    }
}

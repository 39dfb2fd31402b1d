//! What DNS and Kubernetes give a start: their answers if they come in time, and else the last daemon's.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use lb_model::config::{Config, Vip};
use lb_model::desired::Desired;
use lb_model::discovery::Found;
use lb_model::kubernetes::Cluster;
use lb_model::plan::Pools;
use lb_model::problem::Problem;
use lb_model::versioned::Stored;
use lb_sources::store::Store;

use crate::dns::Lookups;
use crate::kubernetes::Controller;
use crate::options::Options;

/// How long the API server may take to list everything, with a copy to fall back on and without.
const LIST_TIMEOUTS: [Duration; 2] = [Duration::from_secs(10), Duration::from_mins(1)];

/// A damaged copy is as good as none: its source is asked in any case.
fn copy<T: Stored>(folder: &Path) -> Option<T> {
    Store::read(folder)
        .inspect_err(|it| tracing::warn!(error = it.with_cause(), "starting without it"))
        .ok()
        .flatten()
}

/// DNS is asked later, since in a fleet only etcd's config tells for what.
pub fn gather(
    options: &Options,
    controller: Option<&Controller>,
    own: &Config,
    adopted: &Pools,
) -> Result<Found, Problem> {
    let dns = Arc::new(copy(&options.places.state_dir).unwrap_or_default());
    let cluster = controller.map(|it| cluster(options, it, own, adopted)).transpose()?;
    Ok(Found { dns, cluster: cluster.map(Arc::new), ..Found::default() })
}

fn cluster(
    options: &Options,
    controller: &Controller,
    own: &Config,
    adopted: &Pools,
) -> Result<Cluster, Problem> {
    let settings = own.kubernetes.as_ref().ok_or_else(lb_model::kubernetes::no_pool)?;
    let copy: Option<Cluster> = copy(&options.places.state_dir);
    let listed = controller.first_list(LIST_TIMEOUTS[usize::from(copy.is_none())]);
    let Some(copy) = copy else { return listed };
    let admit =
        |cluster: &Cluster| if options.replace_services { Ok(()) } else { copy.admit_successor(cluster) };
    let problem = match listed.and_then(|cluster| admit(&cluster).map(|()| cluster)) {
        Ok(cluster) => return Ok(cluster),
        Err(problem) => problem,
    };
    let is_missing = |vip: &&Vip| {
        settings.has_address(vip.address())
            && !copy.services.iter().any(|it| it.service.addresses().any(|ip| ip == vip.address()))
    };
    if let Some(vip) = adopted.iter().flat_map(|pool| &pool.service.vips).find(is_missing) {
        let error = format!("{}, and the copy lacks {vip}; the data path keeps forwarding", problem.error);
        return Err(Problem { error, ..problem });
    }
    tracing::warn!(error = problem.with_cause(), "starting from the last copy of the cluster");
    Ok(copy)
}

/// Where DNS gives no answer and none is stored, a service keeps the backends that the running data path has.
pub fn with_answers(desired: Desired, adopted: &Pools, lookups: &mut Lookups) -> Desired {
    if desired.base.listed.services.iter().all(|it| it.discover.is_none()) {
        return desired;
    }
    let desired = lookups.first(desired);
    let mut found = desired.found().clone();
    Arc::make_mut(&mut found.dns).fill_from(adopted, &desired.base.listed);
    desired.with_found(&found).unwrap_or(desired)
}

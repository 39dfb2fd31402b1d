//! What the maps should hold in all.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use lb_common::flow::HashKey;
use lb_common::vip_map::Ingress;
use lb_table::seed_of;
use rustc_hash::FxHashMap;

use super::{GuardPlan, NatPlan, Pool, PoolKey, Pools, ServicePlan};
use crate::config::{Access, Denied, Unmatched};
use crate::hop::Mac;
use crate::problem::Problem;

pub struct Plan {
    /// A service whose pool is unchanged has the very same `Arc` as in the last plan, so the writer can skip it.
    pub services: Vec<Arc<ServicePlan>>,
    /// The VIPs that this host holds, and so answers other traffic for.
    pub local_vips: BTreeSet<IpAddr>,
    pub ingresses: Vec<Ingress>,
    pub slot_key: HashKey,
    pub nat: Option<NatPlan>,
    /// The MAC address of each other balancer on our links. None for one that does not answer.
    pub peers: Vec<Option<Mac>>,
    /// None unless a list, a rate or a wide prefix needs the guard's stages.
    pub guard: Option<Arc<GuardPlan>>,
    pub unmatched: Unmatched,
    /// The VIPs that the host needs for its own traffic, which neither `unmatched` nor `deny` keeps from it.
    pub own_vips: BTreeSet<IpAddr>,
}

impl Plan {
    /// Whether any service needs the stages and maps for picking.
    pub fn picks(&self) -> bool {
        self.services.iter().any(|service| service.picking.is_some())
    }
}

/// Makes plans. It remembers the last one only to save work: a new planner gives an equal plan.
#[derive(Default)]
pub struct Planner {
    hash_key: String,
    syncs_flows: bool,
    planned: FxHashMap<PoolKey, (Arc<Pool>, Arc<ServicePlan>)>,
    guard: Option<(Lists, Arc<GuardPlan>)>,
}

/// What a `GuardPlan` is made from.
type Lists = (Denied, Vec<(PoolKey, Access)>);

impl Planner {
    /// With flow sync, NAT notes each client's acknowledgements. They tell this node's own flows from a peer's copies,
    /// which it must not reset.
    pub fn set_flow_sync(&mut self, is_on: bool) {
        if std::mem::replace(&mut self.syncs_flows, is_on) != is_on {
            self.planned.clear();
        }
    }

    pub fn plan(
        &mut self,
        pools: &Pools,
        hash_key: &str,
        local_vips: BTreeSet<IpAddr>,
        ingresses: Vec<Ingress>,
        nat: Option<NatPlan>,
    ) -> Plan {
        let mut last = std::mem::take(&mut self.planned);
        if self.hash_key != hash_key {
            hash_key.clone_into(&mut self.hash_key);
            last.clear();
        }
        self.planned.reserve(pools.len());
        let mut services = Vec::with_capacity(pools.len());
        for pool in pools.shared() {
            let service = match last.remove(&pool.key) {
                Some((planned, service)) if Arc::ptr_eq(&planned, pool) => service,
                _ => {
                    let mut service = ServicePlan::new(pool, hash_key);
                    service.settings.may_reset |= self.syncs_flows && service.settings.translates;
                    Arc::new(service)
                }
            };
            self.planned.insert(pool.key, (Arc::clone(pool), Arc::clone(&service)));
            services.push(service);
        }
        let slot_key = HashKey::from_seed(seed_of(hash_key));
        Plan {
            services,
            local_vips,
            ingresses,
            nat,
            slot_key,
            peers: Vec::new(),
            guard: None,
            unmatched: Unmatched::Host,
            own_vips: BTreeSet::new(),
        }
    }

    /// The very same `Arc` as the last time, if nothing in it has changed.
    pub fn guard(&mut self, pools: &Pools, denied: &Denied) -> Result<Option<Arc<GuardPlan>>, Problem> {
        let guarded = pools.iter().filter(|pool| !pool.service.access.is_open());
        let lists: Lists =
            (denied.clone(), guarded.map(|pool| (pool.key, pool.service.access.clone())).collect());
        let has_wide_prefix =
            || pools.iter().flat_map(|pool| &pool.service.vips).any(|vip| vip.prefix().is_wide());
        if denied.prefixes().next().is_none() && lists.1.is_empty() && !has_wide_prefix() {
            self.guard = None;
            return Ok(None);
        }
        let plan = match &self.guard {
            Some((known, plan)) if *known == lists => Arc::clone(plan),
            _ => Arc::new(GuardPlan::new(denied, &lists.1)?),
        };
        self.guard = Some((lists, Arc::clone(&plan)));
        Ok(Some(plan))
    }
}

//! What the maps should hold in all.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use lb_common::flow::HashKey;
use lb_common::vip_map::Ingress;
use lb_table::seed_of;
use rustc_hash::FxHashMap;

use super::{NatPlan, Pool, PoolKey, Pools, ServicePlan};
use crate::hop::Mac;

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
    planned: FxHashMap<PoolKey, (Arc<Pool>, Arc<ServicePlan>)>,
}

impl Planner {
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
                _ => Arc::new(ServicePlan::new(pool, hash_key)),
            };
            self.planned.insert(pool.key, (Arc::clone(pool), Arc::clone(&service)));
            services.push(service);
        }
        let slot_key = HashKey::from_seed(seed_of(hash_key));
        Plan { services, local_vips, ingresses, nat, slot_key, peers: Vec::new() }
    }
}

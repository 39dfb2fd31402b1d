//! Writes the policies of the services that pick.

use std::sync::Arc;

use anyhow::{Context, Result};
use lb_common::backend::BackendId;
use lb_common::pick::{Candidate, Policies, Policy};
use lb_common::quic::{SERVER_PROBES, Server, ServerKey};
use lb_model::plan::{Plan, ServicePlan};

use super::Writer;
use crate::recycle::Epoch;

#[derive(Default)]
pub(super) struct WrittenPolicies {
    /// What `policies` was made from.
    plans: Vec<Arc<ServicePlan>>,
    policies: Option<Box<Policies>>,
    switch: Option<Epoch>,
}

impl WrittenPolicies {
    pub fn forget_plans(&mut self) {
        self.policies = None;
    }
}

impl Writer {
    /// Once the services' backends have their ids.
    pub(super) fn write_policies(&mut self, plan: &Plan) -> Result<()> {
        let Some(picks) = self.maps.picks() else {
            self.policies = WrittenPolicies::default();
            return Ok(());
        };
        let plans: Vec<_> = plan.services.iter().filter(|it| it.picking.is_some()).cloned().collect();
        let is_unchanged = plans.iter().map(Arc::as_ptr).eq(self.policies.plans.iter().map(Arc::as_ptr));
        if is_unchanged && self.policies.policies.is_some() {
            return Ok(());
        }
        let policies = self.encode(&plans)?;
        if !picks.holds(&policies) {
            self.wait_for_readers(self.policies.switch)?;
            picks.switch_to(&policies);
            self.policies.switch = Some(self.epoch);
        }
        (self.policies.plans, self.policies.policies) = (plans, Some(policies));
        Ok(())
    }

    pub(super) fn have_policies_drifted(&self) -> bool {
        self.maps
            .picks()
            .zip(self.policies.policies.as_ref())
            .is_some_and(|(picks, written)| !picks.holds(written))
    }

    fn encode(&self, plans: &[Arc<ServicePlan>]) -> Result<Box<Policies>> {
        let (mut policies, mut next): (Box<Policies>, _) = (bytemuck::zeroed_box(), 0);
        for plan in plans {
            let (Some(picking), Some(written)) = (&plan.picking, self.services.get(&plan.key)) else {
                continue;
            };
            let id_of = |address| written.backends.get(&address).copied();
            let (first, mut start) = (next, 0);
            for &(address, weight) in &picking.candidates {
                let Some(backend) = id_of(address) else { continue };
                policies.candidates[next] = Candidate { backend, weight, start };
                (next, start) = (next + 1, start + weight);
            }
            for backend in &plan.backends {
                id_of(backend.address).inspect(|id| policies.limits[id.index()] = backend.max_flows);
            }
            for (address, server_id) in &picking.servers {
                let key = ServerKey::new(&self.maps.secret, written.id, server_id.bytes());
                let Some(backend) = id_of(*address) else { continue };
                add_server(&mut policies.servers, key, backend)?;
                policies.has_server_id[backend.index()] = 1;
            }
            policies.services[written.id.index()] = Policy {
                first: first as u32,
                count: (next - first) as u32,
                own_backend: picking.own_backend.and_then(id_of).unwrap_or(BackendId::NONE),
                ..picking.policy
            };
        }
        Ok(policies)
    }
}

/// A search finds the first that was added under a key.
fn add_server(servers: &mut [Server], key: ServerKey, backend: BackendId) -> Result<()> {
    let mut indexes = (0..SERVER_PROBES).map(|probe| key.index(probe));
    let free = indexes
        .find(|&index| servers[index] == Server(0))
        .context("the server ids do not fit their table")?;
    servers[free] = key.entry(backend);
    Ok(())
}

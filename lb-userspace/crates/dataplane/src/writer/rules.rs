//! Writes the lists and the rates.

use std::sync::Arc;

use anyhow::Result;
use bytemuck::Zeroable;
use lb_common::guard::ServiceRules;
use lb_common::service::SERVICE_IDS;
use lb_model::plan::{GuardPlan, Plan};

use super::Writer;
use crate::guards::UsedRules;

pub(super) struct WrittenRules {
    plan: Arc<GuardPlan>,
    /// By service id.
    services: Vec<ServiceRules>,
}

impl WrittenRules {
    fn used(&self) -> UsedRules<'_> {
        UsedRules { denied: &self.plan.denied, services: &self.services, nodes: &self.plan.nodes }
    }
}

impl Writer {
    /// Once the services have their ids. Returns the side that has the rules, which take effect when the VIP map names it.
    pub(super) fn write_rules(&mut self, plan: &Plan) -> Result<u64> {
        let (last, mut side) = (self.rules.take(), self.maps.guard_side());
        let (Some(map), Some(guard)) = (self.maps.guards(), &plan.guard) else { return Ok(side) };
        let mut rules =
            WrittenRules { plan: Arc::clone(guard), services: vec![ServiceRules::zeroed(); SERVICE_IDS] };
        for (key, of_service) in &guard.services {
            self.services.get(key).inspect(|written| rules.services[written.id.index()] = *of_service);
        }
        let is_unchanged =
            last.is_some_and(|it| Arc::ptr_eq(&it.plan, guard) && it.services == rules.services);
        if !is_unchanged && !map.holds(side, rules.used()) {
            self.wait_for_readers(self.vip_map_switch)?;
            side ^= 1;
            map.write(side, rules.used());
        }
        self.rules = Some(rules);
        Ok(side)
    }

    pub(super) fn have_rules_drifted(&self) -> bool {
        let both = self.maps.guards().zip(self.rules.as_ref());
        both.is_some_and(|(map, rules)| !map.holds(self.maps.guard_side(), rules.used()))
    }
}

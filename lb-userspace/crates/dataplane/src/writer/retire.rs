//! Takes the services and backends that a plan lacks out of the maps.

use std::sync::Arc;

use bytemuck::Zeroable;
use lb_common::backend::BackendId;
use lb_common::service::Service;
use lb_model::plan::{Plan, ServicePlan};
use rustc_hash::FxHashSet;

use super::Writer;
use crate::labels::ServiceLabel;

impl Writer {
    fn take_absent_backends(&mut self, services: &[&Arc<ServicePlan>]) -> Vec<BackendId> {
        let mut absent = Vec::new();
        for service in services {
            let Some(written) = self.services.get_mut(&service.key) else { continue };
            let is_planned = |service: &ServicePlan| {
                service.backends.iter().all(|it| written.backends.contains_key(&it.address))
            };
            if written.backends.len() != service.backends.len() || !is_planned(service) {
                let planned: FxHashSet<_> = service.backends.iter().map(|backend| backend.address).collect();
                // While a slow table is being built, the old one serves, so the backends that it names must stay.
                let is_awaited = |id: BackendId| !service.recipe.is_quick() && written.table.slots_of(id) > 0;
                let gone =
                    written.backends.extract_if(|address, id| !planned.contains(address) && !is_awaited(*id));
                absent.extend(gone.map(|(_, id)| id));
                written.table.forget_recipe_if_it_has(&absent);
            }
        }
        absent
    }

    pub(super) fn retire_absent(&mut self, plan: &Plan, changed: &[&Arc<ServicePlan>]) {
        let mut absent = self.take_absent_backends(changed);
        let planned: FxHashSet<_> = plan.services.iter().map(|service| service.key).collect();
        for (_, written) in self.services.extract_if(|key, _| !planned.contains(key)) {
            written.history.inspect(|&index| self.maps.history(index).give_to(None));
            // Without its label, a restart takes the rest of the service for leftovers.
            self.maps.service_labels.set(written.id.index(), &ServiceLabel::zeroed());
            self.maps.services.set(written.id.index(), &Service::default());
            self.service_ids.retire(written.id, self.epoch);
            if let Some(place) = written.table.place() {
                self.places.retire(place, self.epoch);
            }
            absent.extend(written.backends.into_values().chain(written.killed_flows));
        }
        self.retire(&absent);
    }

    pub(super) fn retire(&mut self, absent: &[BackendId]) {
        for &id in absent {
            self.maps.backends.set(id.index(), &self.maps.backends.get(id.index()).retired());
            self.backend_ids.retire(id, self.epoch);
        }
        if !absent.is_empty() {
            self.tidy_histories();
        }
    }

    pub(super) fn clear_unused(&self) {
        for id in self.backend_ids.unused() {
            self.maps.backends.set(id.index(), &self.maps.backends.get(id.index()).retired());
        }
        for id in self.service_ids.unused() {
            self.maps.service_labels.set(id.index(), &ServiceLabel::zeroed());
            self.maps.services.set(id.index(), &Service::default());
        }
    }
}

//! Reads what a running data path serves.

use std::collections::BTreeMap;

use lb_common::backend::BackendId;
use lb_common::path::Encap;
use lb_common::service::ServiceId;
use lb_model::plan::{AdoptedBackend, AdoptedService, Health};

use super::{Maps, vip_map};

impl Maps {
    pub fn adopted(&self) -> Vec<AdoptedService> {
        let labelled = |id: ServiceId| {
            let name = self.service_labels.get(id.index()).name()?;
            let translates = self.services.get(id.index()).translates();
            Some((id, AdoptedService { id, name, translates, vips: Vec::new(), backends: Vec::new() }))
        };
        let mut services: BTreeMap<_, _> = ServiceId::all().filter_map(labelled).collect();
        for (vip, id) in vip_map::vips(&self.vip_map()) {
            services.entry(id).and_modify(|service| service.vips.push(vip));
        }
        for id in BackendId::all().filter(|&id| !self.holds_killed_flows(id)) {
            if let Some(service) =
                self.backends.get(id.index()).service().and_then(|it| services.get_mut(&it))
            {
                let label = self.backend_labels.get(id.index());
                let (address, weight, health) = (label.address(), label.weight(), label.health());
                let (word, has_timed_out) =
                    (self.backends.get(id.index()), self.backends.get(id.index()).ends_flows());
                let was_lost = word.is_down() && health != Health::Down && !has_timed_out;
                let has_path = self.path_of(id).encap != Encap::UNKNOWN && !was_lost;
                service.backends.push(AdoptedBackend {
                    id,
                    address,
                    weight,
                    health,
                    has_path,
                    has_timed_out,
                });
            }
        }
        services.into_values().collect()
    }
}

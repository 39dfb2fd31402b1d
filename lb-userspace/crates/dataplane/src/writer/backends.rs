//! Writes a service's backends.

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use lb_common::backend::BackendId;
use lb_common::flow::Protocol;
use lb_common::path::Path;
use lb_common::service::Service;
use lb_model::plan::ServicePlan;

use super::{Writer, Written};
use crate::drains::Role;
use crate::labels::BackendLabel;

impl Writer {
    pub(super) fn write_backends(&mut self, written: &mut Written, plan: &ServicePlan) -> Result<()> {
        let history = self.place_history(written, plan)?;
        for backend in &plan.backends {
            let path = backend.path.map(|path| Path { history, ..path });
            let id = if let Some(&id) = written.backends.get(&backend.address) {
                id
            } else {
                let id = self.fresh_id(&path.unwrap_or_else(Path::zeroed))?;
                written.backends.insert(backend.address, id);
                id
            };
            let mut word = self.maps.backends.get(id.index());
            // A backend that has lost its next hop keeps its last path, which may still work for its present flows.
            if let Some(path) = path.filter(|path| *path != self.maps.paths.get(word.path_index(id))) {
                self.wait_for_readers(self.path_switches.get(&id).copied())?;
                word = word.flipped();
                self.maps.paths.set(word.path_index(id), &path);
                self.path_switches.insert(id, self.epoch);
            }
            self.maps.backend_labels.set(id.index(), &BackendLabel::new(backend));
            let word = word.in_service(written.id, backend.flow_policy, plan.settings.close_timeout);
            self.maps.backends.set(id.index(), &word.with_intake(backend.intake));
            self.maps.set_quota(id, backend.quota);
        }
        Ok(())
    }

    /// Once the service's table is written. `before` is its word until now.
    pub(super) fn write_roles(&self, written: &Written, plan: &ServicePlan, before: Service) {
        let has_tcp = plan.vips.iter().any(|vip| vip.protocol == Protocol::Tcp);
        let idle_timeout = if has_tcp { plan.settings.tcp_timeout } else { plan.settings.udp_timeout };
        for backend in &plan.backends {
            let Some(&id) = written.backends.get(&backend.address) else { continue };
            let has_slots = written.table.slots_of(id) > 0;
            self.maps.set_role(id, Role { has_slots, is_draining: backend.is_draining, idle_timeout });
            if plan.settings.tracked && !before.tracked() && self.maps.cpus.traffic_of(id).packets > 0 {
                self.maps.drains.suspect(id);
            }
        }
    }

    pub(super) fn fresh_id(&mut self, path: &Path) -> Result<BackendId> {
        if self.backend_ids.is_exhausted() {
            self.sweep_now()?;
        }
        let id = self.backend_ids.take().context("no backend id is free")?;
        self.maps.cpus.clear_traffic(id);
        self.maps.drains.clear(id);
        self.maps.paths.set(self.maps.backends.get(id.index()).path_index(id), path);
        Ok(id)
    }
}

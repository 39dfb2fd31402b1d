//! What the ids in the maps stand for. Only userspace reads these; a restart rebuilds its state from them.

use std::num::NonZeroU16;

use bytemuck::{Pod, Zeroable};
use lb_common::flow::Address;
use lb_model::config::{BackendAddress, ServiceName, Weight};
use lb_model::plan::{BackendPlan, Health};

#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
pub struct ServiceLabel {
    /// Padded with zeros; all zeros while the id is unused.
    name: [u8; ServiceName::MAX_LEN],
}

impl ServiceLabel {
    pub fn new(name: &ServiceName) -> Self {
        let mut label = Self::zeroed();
        label.name[..name.as_str().len()].copy_from_slice(name.as_str().as_bytes());
        label
    }

    pub fn name(&self) -> Option<ServiceName> {
        str::from_utf8(&self.name).ok()?.trim_end_matches('\0').parse().ok()
    }
}

#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
pub struct BackendLabel {
    address: Address,
    port: u16,
    weight: u16,
    /// An index into `HEALTH`.
    health: u32,
}

const HEALTH: [Health; 4] = [Health::Pending, Health::Up, Health::Down, Health::Unchecked];

impl BackendLabel {
    pub fn new(backend: &BackendPlan) -> Self {
        Self {
            address: backend.address.ip.into(),
            port: backend.address.port.map_or(0, NonZeroU16::get),
            weight: backend.weight.0,
            health: HEALTH.iter().position(|&health| health == backend.health).unwrap_or(0) as u32,
        }
    }

    /// Of the stand-in backend that holds a service's killed flows. No real one has the unspecified address.
    pub fn of_killed_flows() -> Self {
        Self::zeroed()
    }

    pub fn address(&self) -> BackendAddress {
        BackendAddress { ip: self.address.into(), port: NonZeroU16::new(self.port) }
    }

    pub fn weight(&self) -> Weight {
        Weight(self.weight)
    }

    pub fn health(&self) -> Health {
        HEALTH.get(self.health as usize).copied().unwrap_or(Health::Pending)
    }
}

//! What a running data path serves, as read back from its maps.

use lb_common::backend::BackendId;
use lb_common::service::ServiceId;

use super::Health;
use crate::config::{BackendAddress, ServiceName, Vip, Weight};

pub struct AdoptedService {
    pub id: ServiceId,
    pub name: ServiceName,
    /// As the VIP map has them: a range that a narrower VIP cuts appears in pieces.
    pub vips: Vec<Vip>,
    pub translates: bool,
    pub backends: Vec<AdoptedBackend>,
}

pub struct AdoptedBackend {
    pub id: BackendId,
    pub address: BackendAddress,
    pub weight: Weight,
    pub health: Health,
    /// Whether it had a next hop.
    pub has_path: bool,
    /// Whether its `drain_timeout` had passed.
    pub has_timed_out: bool,
}

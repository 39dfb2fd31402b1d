//! What a probe checks, and on which backend.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use lb_model::config::{Check, Wrapping};

/// Probes with equal specs are shared.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ProbeSpec {
    pub check: Arc<Check>,
    pub backend: IpAddr,
    /// For `syn` a VIP, and otherwise the backend's own address.
    pub target: SocketAddr,
    /// For `syn`, how the probe is forwarded.
    pub wrapping: Wrapping,
    pub demand: Demand,
}

/// What it takes to pass.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Demand {
    /// The answer that the check expects.
    Answer,
    /// For a UDP port of unknown protocol: any answer or none, but no ICMP error.
    NoRefusal,
}

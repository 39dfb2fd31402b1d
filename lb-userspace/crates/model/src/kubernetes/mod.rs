//! What a Kubernetes cluster's Services mean for a balancer. No I/O. Uses `config`.
//!
//! Every node turns the same [`Cluster`] into services, by [`translate`]. Only the leader gives out addresses, by
//! [`Allocator`]. A node serves an address once the Service's status has it, so all nodes agree.

mod allocator;
mod backends;
mod choices;
mod cluster;
mod flaw;
mod room;
#[cfg(test)]
mod tests;
mod translation;

pub use self::allocator::{Allocator, Assignment, Claim, Write};
pub use self::cluster::{
    Cluster, ClusterNode, ClusterService, Condition, Endpoint, EndpointState, Ingress, IpMode, NodeState,
    ServicePort, ServiceWithEndpoints, Slice, Spec,
};
pub use self::flaw::{Flaw, Flaws, Reason};
pub use self::translation::{Forms, HostRefusals, translate};
use crate::problem::{Kind, Problem};

/// Begins the names of our annotations.
pub const PREFIX: &str = "lb.internal/";
pub const FINALIZER: &str = "lb.internal/release-addresses";
/// The type of our condition in a Service's status.
pub const CONDITION: &str = "lb.internal/Accepted";
/// The annotation in which the leader records the last choices that were valid, after the prefix.
pub const IN_FORCE: &str = "in-force";

pub fn no_pool() -> Problem {
    Problem::new("--kubernetes needs addresses to give out")
        .help("add --pool 203.0.113.0/28, or put a [[kubernetes.pool]] in the config file")
        .kind(Kind::Usage)
}

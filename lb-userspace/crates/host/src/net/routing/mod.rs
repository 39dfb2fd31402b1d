//! Follows the kernel's routing to a backend: VRFs, source rules, multipath routes and nexthop objects.

mod next_hop;
mod objects;
mod router;
mod rules;
mod source;

pub use router::Router;
pub use rules::{Rule, unfollowed_rules};

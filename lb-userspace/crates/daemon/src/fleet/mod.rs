//! A node's part in a fleet: it follows etcd, stores its commands there, and reports on itself. Uses `caller`.

pub mod direct;
mod follower;
pub mod reporter;

pub use follower::Follower;

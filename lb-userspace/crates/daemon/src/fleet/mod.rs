//! A node's part in a fleet: it follows etcd, stores its commands there, and reports on itself. Uses `caller`.

mod follower;
mod push;
pub mod reporter;

pub use follower::Follower;
pub use push::push;

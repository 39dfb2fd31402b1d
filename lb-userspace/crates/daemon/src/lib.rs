//! `lb run`. One thread owns the state; every event goes to it, and it plans and writes what changed.
//!
//! Also the API, the metrics and `lb agent`. It may use every crate but `lb-userspace`.

mod admission;
pub mod agent;
mod amend;
pub mod api;
mod backend_commands;
mod commands;
mod desired;
mod detach;
mod explain;
mod first;
mod follower;
mod handle;
mod histories;
mod inbox;
mod listing;
pub mod log;
mod metrics;
mod node;
mod observer;
mod owner;
mod preview;
mod privileges;
mod program;
mod push;
mod removal;
mod reporter;
mod resume;
mod routes;
mod saving;
mod sharing;
mod signals;
mod splitter;
mod start;
mod summary;
mod supervisor;
mod sweeper;
mod tracer;
mod view;

pub use desired::Source;
pub use detach::detach;
pub use follower::Follower;
pub use handle::Handle;
pub use privileges::{Capability, require};
pub use push::push;
pub use start::{Options, Places, run};
pub use view::View;

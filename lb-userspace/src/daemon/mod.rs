//! `lb run`. One thread owns the state; every event goes to it, and it plans and writes what changed.

mod admission;
mod amend;
mod backend_commands;
mod commands;
mod desired;
mod detach;
mod explain;
mod follower;
mod handle;
mod inbox;
mod listing;
mod node;
mod observer;
mod owner;
mod preview;
mod privileges;
mod program;
mod push;
mod reporter;
mod routes;
mod sharing;
mod signals;
mod splitter;
mod start;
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

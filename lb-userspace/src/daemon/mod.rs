//! `lb run`. One thread owns the state; every event goes to it, and it plans and writes what changed.

mod admission;
mod backend_commands;
mod commands;
mod desired;
mod detach;
mod handle;
mod inbox;
mod observer;
mod owner;
mod preview;
mod privileges;
mod program;
mod splitter;
mod start;
mod sweeper;
mod view;

pub use desired::Source;
pub use detach::detach;
pub use handle::Handle;
pub use privileges::{Capability, require};
pub use start::{Options, Places, run};

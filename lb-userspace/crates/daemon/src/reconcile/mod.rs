//! Makes the maps, the links, and the host's addresses and routes match the state. Every change reaches them by
//! [`Reconciler::reconcile`]. Of this crate, it uses only `inbox`, `history` and `sync`.

mod addresses;
pub mod admission;
mod assessor;
mod handshakes;
mod interfaces;
mod kernel;
mod nat_room;
mod notifications;
mod observer;
mod peering;
mod reconciler;
mod repairs;
mod routes;
mod startup;
mod sweeper;

pub use handshakes::FailingHandshakes;
pub use kernel::Kernel;
pub use observer::{Meters, Observer};
pub use peering::Peering;
pub use reconciler::Reconciler;
pub use repairs::Repairs;
pub use routes::Routes;
pub use sweeper::resets;

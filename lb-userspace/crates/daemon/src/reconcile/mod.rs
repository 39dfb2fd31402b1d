//! Makes the maps, the links, and the host's addresses and routes match the state. Every change reaches them by
//! [`Reconciler::reconcile`]. Of this crate, it uses only `inbox`.

pub mod admission;
mod assessor;
mod handshakes;
mod nat_room;
mod notifications;
mod observer;
mod reconciler;
mod repairs;
mod routes;
mod startup;
mod sweeper;

pub use handshakes::FailingHandshakes;
pub use observer::Observer;
pub use reconciler::{Kernel, Reconciler};
pub use repairs::Repairs;
pub use routes::Routes;

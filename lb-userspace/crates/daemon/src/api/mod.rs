//! HTTP and JSON on the Unix socket. Routes may be added, and never change or go. Reaches the daemon only by its `Handle`.

mod connections;
mod sender;
mod server;
mod socket;

pub use server::serve;
pub use socket::ControlSocket;

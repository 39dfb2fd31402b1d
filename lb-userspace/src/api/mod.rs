//! HTTP and JSON on the Unix socket. Fields and routes may be added, and never change or go.

mod client;
mod connections;
mod fleet;
mod reports;
mod requests;
mod server;
mod socket;
mod streams;

pub use client::Client;
pub use fleet::*;
pub use reports::*;
pub use requests::*;
pub use server::serve;
pub use socket::ControlSocket;
pub use streams::*;

//! `--metrics`: Prometheus metrics, the status page, and the two probes of an orchestrator.
//! Uses `handle` and `log`.

mod access;
mod backends;
mod discovery;
mod families;
mod page;
mod programs;
mod server;
mod sync;
mod text;

pub use server::{listen, serve};

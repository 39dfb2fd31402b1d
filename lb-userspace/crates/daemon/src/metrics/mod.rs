//! `--metrics`: Prometheus metrics, and the two probes of an orchestrator.
//! Uses `handle` and `log`.

mod access;
mod discovery;
mod families;
mod programs;
mod server;
mod sync;
mod text;

pub use server::{listen, serve};

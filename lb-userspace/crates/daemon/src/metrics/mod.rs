//! `--metrics`: Prometheus metrics, and the two probes of an orchestrator.
//! Uses `handle` and `log`.

mod families;
mod server;
mod text;

pub use server::{listen, serve};

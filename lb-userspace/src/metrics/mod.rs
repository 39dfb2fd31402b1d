//! `--metrics`: Prometheus metrics, and the two probes of an orchestrator.

mod families;
mod histogram;
mod server;
mod text;

pub use histogram::Histogram;
pub use server::{listen, serve};

//! The client of a Kubernetes API server. It uses only the model, whose `kubernetes` has the types and the rules.

mod client;
mod convert;
mod election;
mod mirror;
mod writes;

pub use client::{ApiServer, Failure};
pub use election::{Election, Standing};
pub use mirror::Mirror;

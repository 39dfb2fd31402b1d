//! The pools that the nodes of a fleet share, and how to tell an older version from a newer. Uses `overrides` and `plan`.

mod lineage;
mod past;
mod pools;
pub mod remote;
#[cfg(test)]
mod tests;

pub use lineage::Conflict;
pub use pools::{Encoded, KeyValue, Shared, unshared_keys};

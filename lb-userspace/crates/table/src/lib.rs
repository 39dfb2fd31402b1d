//! Builds lookup tables: 65,537 slots, each naming a backend. Uses only `lb-common`.
//!
//! `lb_userspace::table` publishes them, with an example. The items that are hidden from the docs are not public API.

mod anchor;
mod builder;
mod claimant;
mod error;
mod exponential;
mod jump;
mod lookup;
mod maglev;
mod multi_probe;
mod numbered;
mod quota;
mod rendezvous;
mod ring;
#[cfg(test)]
mod tests;

#[doc(hidden)]
pub use builder::seed_of;
pub use builder::{Algorithm, Builder, DEFAULT_KEY, DEFAULT_VNODES, Member};
pub use claimant::MAX_MEMBERS;
pub use error::Error;
pub use lookup::Table;

/// The number of slots in every table.
pub const SLOTS: usize = lb_common::table::SLOTS;

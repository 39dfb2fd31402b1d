//! Builds lookup tables: 65,537 slots, each naming a backend.
//!
//! A table depends on the key and on the set of backends with their weights, and on nothing else: not on their
//! order, the platform or the release. [`Algorithm::Jump`] and [`Algorithm::Anchor`] are the exceptions: they
//! number the whole list, so its order counts, and so do the members that get no slots.
//!
//! ```
//! use lb_userspace::table::{Algorithm, Builder, Member};
//!
//! let pool = [Member::new("10.0.1.1", 1), Member::new("10.0.1.2", 3)];
//! let table = Builder::new(Algorithm::Maglev).build(&pool)?;
//! assert_eq!(table.backends(), ["10.0.1.1", "10.0.1.2"]);
//! assert_eq!(table.slot_counts(), [16_384, 49_153]);
//! # Ok::<(), lb_userspace::table::Error>(())
//! ```

mod anchor;
mod builder;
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

pub(crate) use builder::seed_of;
pub use builder::{Algorithm, Builder, DEFAULT_KEY, DEFAULT_VNODES, MAX_MEMBERS, Member};
pub use error::Error;
pub use lookup::Table;

/// The number of slots in every table.
pub const SLOTS: usize = lb_common::table::SLOTS;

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

pub use lb_table::{
    Algorithm, Builder, DEFAULT_KEY, DEFAULT_VNODES, Error, MAX_MEMBERS, Member, SLOTS, Table,
};

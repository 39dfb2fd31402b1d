//! What the XDP program and the daemon must agree on: map layouts, the flow hash and the flow table's rules.
//!
//! Internal to the workspace; nothing here is a stable interface. Every layout derives `Pod`, which fails to
//! compile if it has implicit padding.
#![no_std]
#![doc(hidden)]

pub mod agent;
pub mod backend;
pub mod bench;
pub mod bucket;
pub mod chance;
pub mod clock;
pub mod counters;
pub mod direct;
pub mod directory;
pub mod entry;
pub mod flow;
pub mod load;
pub mod nat;
pub mod path;
pub mod probe;
pub mod rules;
pub mod service;
pub mod slow_path;
pub mod table;
pub mod tcp;
pub mod trace;

/// The version of the pinned maps. Raise it, and add a migration, with any change to a layout or to a hash.
pub const LAYOUT_VERSION: u32 = 1;

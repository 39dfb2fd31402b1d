//! What the XDP programs and the daemon must agree on: map layouts, the flow hash and the flow table's rules.
//!
//! Internal to the workspace; nothing here is a stable interface. It uses no other crate of the workspace. Every layout
//! derives `Pod`, which fails to compile if it has implicit padding.
#![no_std]
#![doc(hidden)]

pub mod agent;
pub mod backend;
pub mod bench;
pub mod bucket;
pub mod changes;
pub mod client_rate;
pub mod clock;
pub mod counters;
pub mod cpu;
pub mod entry;
pub mod eviction;
pub mod flow;
pub mod guard;
pub mod load;
pub mod nat;
pub mod path;
pub mod persistence;
pub mod pick;
pub mod probe;
pub mod queue;
pub mod quic;
pub mod rate;
pub mod rules;
pub mod second_chance;
pub mod service;
pub mod slow_path;
pub mod stage;
pub mod symbol;
pub mod table;
pub mod tcp;
pub mod trace;
pub mod tracking;
pub mod trie;
pub mod vip_map;

/// The version of the pinned maps. Raise it, and add a migration, with any change to a layout, to a hash, or to what
/// a stored value means.
pub const LAYOUT_VERSION: u32 = 2;

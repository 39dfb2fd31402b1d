//! Safe, typed views of the maps. It may use `packet` and `bpf`.

pub mod agent;
pub mod backends;
mod changes;
pub mod clock;
pub mod cpu;
pub mod drops;
pub mod failures;
pub mod flows;
pub mod fragments;
pub mod guards;
pub mod loads;
pub mod nat;
pub mod persistence;
pub mod picks;
pub mod queue;
pub mod quic;
pub mod services;
pub mod slots;
pub mod slow_path;
pub mod trace;
mod trie;

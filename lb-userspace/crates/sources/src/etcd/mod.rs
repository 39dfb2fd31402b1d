//! What the nodes of a fleet share through etcd. Under the prefix:
//!
//! - `pools/config`: the services, as TOML;
//! - `pools/changes`: what commands have changed on top of them, and each pool's past;
//! - `pools/lineage`: which versions the last writes replaced;
//! - `pools/author`: who made the last write;
//! - `nodes/ID/state`, `nodes/ID/tables` and `nodes/ID/pools`: what a node says of itself, for as long as its lease lasts;
//! - `members/ID`: its name, until it leaves the fleet. So a node that is cut off is missed, however long ago that was.
//!
//! This is the client. It uses only the model, whose `fleet` has the pools' types and rules.

mod access;
mod client;
mod dialer;
mod nodes;
mod pools;
mod proto;

pub use access::Access;
pub use client::Etcd;
pub use nodes::{Digests, Presence, Report};
pub use pools::Author;

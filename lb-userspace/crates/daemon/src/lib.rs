//! `lb run` and `lb agent`. It may use every crate but `lb-userspace`.
//!
//! One thread, the owner, holds the state. Every event goes to its inbox, and it plans and writes what changed.
//! Imports point down this list:
//!
//! - `start` builds the rest;
//! - `api` and `metrics` serve requests through a `handle`, which in a `fleet` sends changes by way of etcd;
//! - `kubernetes` follows a cluster, on a thread of its own, and as its leader gives out addresses;
//! - `caller` puts a job on the owner's thread, and waits for its answer;
//! - `owner` runs the loop and the commands, and publishes a `view` for questions;
//! - `reconcile` makes the maps and the host match the state, and `storage` makes the state directory match it;
//! - `dns` looks up the backends of services with `discover`;
//! - `sync` exchanges flows with the peers, on a thread of its own;
//! - `history` and `log` take what any of them has to tell.

pub mod agent;
pub mod api;
mod caller;
mod clock;
mod detach;
mod dns;
mod fleet;
mod handle;
mod handover;
mod history;
mod inbox;
mod kill;
mod kubernetes;
pub mod log;
mod metrics;
mod options;
mod owner;
mod privileges;
mod reconcile;
mod source;
mod start;
mod storage;
mod summary;
mod supervisor;
pub mod sync;
mod tracer;
mod user;
mod view;

pub use detach::detach;
pub use fleet::{Follower, direct};
pub use options::{ClusterAccess, Options, Places};
pub use privileges::{Capability, require};
pub use source::Source;
pub use start::run;

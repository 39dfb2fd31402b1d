//! One decision each. A stage ends in a verdict or names the next stage, and calls no other itself. It may use `context`,
//! `delivery`, `tables`, `packet` and `bpf`.
//!
//! `lb_common::stage::Stage` lists them.

pub mod fast_path;
pub mod flows;
pub mod flush;
pub mod forward;
pub mod guard;
pub mod inner_checksum;
pub mod nat;
pub mod pick;
pub mod pull;
pub mod relay;
pub mod reply;
pub mod second_chance;
pub mod shapes;
pub mod trace;
pub mod unwrap;

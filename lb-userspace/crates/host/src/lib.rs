//! The host that lb runs on: netlink, neighbours, announcements, network cards, health probes and the programs that they run.
//!
//! It may use `lb-model`, and touches no BPF map.

pub mod descriptors;
pub mod health;
pub mod net;
pub mod nic;
pub mod programs;
mod readable;
pub mod wire;

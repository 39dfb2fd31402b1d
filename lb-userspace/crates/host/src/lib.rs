//! The host that lb runs on: netlink, neighbours, announcements, network cards and health probes.
//!
//! It may use `lb-model`, and touches no BPF map.

pub mod descriptors;
pub mod health;
pub mod net;
pub mod nic;
mod readable;
pub mod wire;

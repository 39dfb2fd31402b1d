//! What needs a stock kernel's modules and drivers. `cargo xtask test` runs this suite in a VM.

mod doctor;
mod generators;
mod import;
mod keepalived;
mod links;
mod nic;
mod tunnels;
mod vrf;

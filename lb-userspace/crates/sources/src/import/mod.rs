//! Reads what keepalived or ipvsadm would give IPVS, and converts it to the nearest config. Uses only the model.

mod checks;
pub mod convert;
pub mod ipvs;
pub mod ipvsadm;
pub mod keepalived;
pub mod notes;
pub mod source;

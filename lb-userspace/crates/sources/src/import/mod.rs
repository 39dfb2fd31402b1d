//! Reads what keepalived or ipvsadm would give IPVS, and converts it to the nearest config. Uses only the model.
//!
//! `keepalived` and `ipvsadm` each read their format as that program does, into an `ipvs::Setup`. `convert` turns
//! that into a config. All of them put what they do not carry over into `notes`.

pub mod convert;
pub mod ipvs;
pub mod ipvsadm;
pub mod keepalived;
pub mod notes;
pub mod source;

//! The NAT table; see `lb_common::nat`.
//!
//! A `reply` here is a flow as the backend sends it: the backend is its client, and the NAT source is its VIP.

pub mod acks;
pub mod fragments;
pub mod index;
pub mod records;
pub mod sources;

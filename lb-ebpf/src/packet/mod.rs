//! Parses and rewrites packets. It knows no map, and may use `bpf`.

pub mod checksum;
pub mod ethernet;
pub mod icmp;
pub mod ip;
pub mod ipv4;
pub mod ipv6;
pub mod parse;
pub mod plain;
pub mod pull;
pub mod reply;
pub mod translate;
pub mod transport;
pub mod tunnel;
pub mod verdict;

//! The control plane's types and decisions: the config, overrides, edits and the plan.
//!
//! It may use `lb-common` and `lb-table`. It needs no root, no network and no runtime. Only `config` does I/O: it reads
//! the config file, and the files that the config names.

pub mod api;
pub mod change;
pub mod config;
pub mod desired;
pub mod discovery;
pub mod edit;
pub mod fleet;
pub mod handshakes;
pub mod hidden_ports;
pub mod histogram;
pub mod histories;
pub mod hop;
pub mod kubernetes;
pub mod notices;
pub mod overrides;
pub mod plan;
pub mod preview;
pub mod problem;
pub mod readiness;
pub mod reason;
pub mod sharing;
pub mod state;
pub mod time;
pub mod trie;
pub mod versioned;

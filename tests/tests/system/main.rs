//! The real binary, with real sockets and peers, in private namespaces.

mod addresses;
mod agent;
mod checks;
mod commands;
mod demo;
mod doctor;
mod health;
mod import;
mod interfaces;
mod nat;
mod next_hops;
mod nginx;
mod packaging;
mod paths;
mod pool_changes;
mod refusals;
mod reload;
mod restart;
mod simulate;
mod soak;
mod stored;
mod supervision;
mod top;

//! The entry points. They may use every other module, and only they make tail calls.

mod agent;
mod balancer;
mod bench;
mod failures;
mod map_values;
mod next;

//! The entry points. They may use every other module, and only they make tail calls: from any other function that needs BTF.

mod agent;
mod balancer;
mod bench;
mod failures;

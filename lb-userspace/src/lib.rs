//! The userspace half of `lb`, a layer-4 load balancer on XDP. The [`table`] builders are its only public API.

mod agent;
mod api;
mod bench;
mod cli;
mod config;
mod daemon;
mod dataplane;
mod demo;
mod descriptors;
mod doctor;
mod fleet;
mod health;
mod import;
mod lab;
mod log;
mod metrics;
mod net;
mod overrides;
mod plan;
mod problem;
mod readable;
mod simulate;
mod summary;
mod supervisor;
pub mod table;
mod top;
mod versioned;
mod wire;

/// For the `lb` binary and the workspace's tests. Anything here may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::main;

    pub mod lab {
        pub use crate::lab::*;
    }

    pub mod api {
        pub use crate::api::*;
        pub use crate::plan::Health;
    }

    pub mod dataplane {
        pub use crate::dataplane::*;
    }

    pub mod net {
        pub use crate::net::*;
    }
}

//! The userspace half of `lb`, a layer-4 load balancer on XDP. The [`table`] builders are its only public API.
//!
//! This crate holds the commands, and may use every crate under `crates/`.

mod bench;
mod cli;
mod client;
mod console;
mod demo;
mod doctor;
mod lab;
mod simulate;
pub mod table;
mod top;

/// For the `lb` binary and the workspace's tests. Anything here may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::main;

    pub mod lab {
        pub use crate::lab::*;
    }

    pub mod api {
        pub use lb_model::api::*;
        pub use lb_model::plan::Health;

        pub use crate::client::Client;
    }

    pub mod dataplane {
        pub use lb_dataplane::*;
    }

    pub mod sync {
        pub use lb_daemon::sync::Identity;
    }

    pub mod net {
        pub use lb_host::net::*;
    }
}

//! `--kubernetes`: follows a cluster, and as its leader gives out addresses. Uses `caller`.

#[cfg(not(feature = "kubernetes"))]
#[path = "absent.rs"]
mod controller;
#[cfg(feature = "kubernetes")]
mod controller;
#[cfg(feature = "kubernetes")]
mod leader;
mod status;

pub use controller::Controller;
pub use status::Contact;

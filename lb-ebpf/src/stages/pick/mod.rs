//! Services that pick their backends by more than a hash, or that have balancers among them.
//!
//! ```text
//! flows or nat ─► choose ─► place, or NAT's allocate
//!      ├─► quic, before `choose` and for flows that have their backend
//!      ├─► confirm, when a handshake ends
//!      └─► from_peer
//! ```

pub mod choose;
pub mod confirm;
pub mod from_peer;
pub mod place;
pub mod quic;
mod scan;

//! Modes `fullnat` and `nat`. In `nat` a flow's source is its client's own address.
//!
//! ```text
//! lookup ─► rewrite
//!    ├─► relay, to a peer
//!    └─► allocate ─► insert ─► rewrite
//! ```

pub mod allocate;
pub mod insert;
pub mod lookup;
pub mod relay;
pub mod rewrite;

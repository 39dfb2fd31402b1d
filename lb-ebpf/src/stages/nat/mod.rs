//! Mode `fullnat`.
//!
//! ```text
//! lookup ─► rewrite
//!    └─► allocate ─► insert ─► rewrite
//! ```

pub mod allocate;
pub mod insert;
pub mod lookup;
pub mod rewrite;

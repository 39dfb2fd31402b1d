//! Safe wrappers around the kernel's helpers, pointers into maps and the frame's bounds. It uses no other module.

pub mod frame;
pub mod helpers;
pub mod hint;
pub mod link;
pub mod pointer;
pub mod socket;

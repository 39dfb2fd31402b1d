//! The mark on a `syn` health probe.
//!
//! A backend that lacks the VIP may route the probe back to a balancer, where another backend would answer for it.
//! So every balancer drops a SYN with this mark. Real SYNs carry no urgent pointer.

/// The TCP window of a probe.
pub const WINDOW: u16 = 0x6c62;
/// The urgent pointer of a probe, whose URG flag is clear.
pub const URGENT_POINTER: u16 = 0x6863;

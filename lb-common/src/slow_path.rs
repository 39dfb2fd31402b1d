//! Packets that the data path hands to the daemon to split. Each record is a `Path`, then the IP packet.

use crate::clock::Seconds;

/// The longest packet that the data path can copy.
pub const MAX_LEN: usize = 1 << 14;
/// How far ahead the daemon promises to read them. It renews the promise every second.
pub const PROMISE: Seconds = Seconds(2);

//! Moves a frame's headers into its first buffer, which is the only one that a program can address.
//!
//! Some drivers leave that buffer short, or empty. No helper takes bytes off the front of a later buffer, so the frame
//! grows at its front, shrinks at its end, and is written anew.

use lb_common::counters::DropReason;

use super::checksum::Room;
use super::ethernet::{DOT_1AD, DOT_1Q, Ethernet, TAGGED, UNTAGGED};
use crate::bpf::frame::Frame;

/// What a driver leaves before a frame, less what the kernel keeps there for itself.
pub const HEADROOM: usize = 256 - 40;

/// Whether some of the frame's first `len` bytes lie in a later buffer.
#[inline(always)]
pub fn is_split_within(frame: &Frame, len: usize) -> bool {
    frame.first_len() < len && frame.first_len() < frame.len()
}

/// The Ethernet header, wherever it lies.
#[inline(always)]
pub fn peek_ethernet(frame: &Frame) -> Option<Ethernet> {
    const MACS_LEN: usize = 12;
    let [a, b, _, _, c, d] = frame.buffers().peek::<[u8; TAGGED - MACS_LEN]>(MACS_LEN)?.0;
    Some(match u16::from_ne_bytes([a, b]) {
        DOT_1Q | DOT_1AD => Ethernet { ether_type: u16::from_ne_bytes([c, d]), len: TAGGED },
        ether_type => Ethernet { ether_type, len: UNTAGGED },
    })
}

/// Puts the first `wanted` bytes, or all of a shorter frame, in the first buffer.
#[inline(always)]
pub fn pull(frame: &mut Frame, wanted: usize, room: Room) -> Result<(), DropReason> {
    let len = frame.len();
    let missing = wanted.min(len).saturating_sub(frame.first_len());
    let is_done = missing == 0
        || frame.buffers().copy(0, len as u32, room)
            && frame.grow_front(missing as i32).is_ok()
            && frame.set_len(len).is_ok()
            && frame.overwrite(len as u32, room);
    if is_done { Ok(()) } else { Err(DropReason::SplitHeaders) }
}

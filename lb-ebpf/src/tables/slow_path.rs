//! Hands packets to the daemon or the agent, and lends its room to checksums.

use lb_common::counters::DropReason;
use lb_common::path::Path;
use lb_common::slow_path::{MAX_LEN, Scratch};
use lb_common::symbol::Symbol;

use crate::bpf::frame::Frame;
use crate::bpf::hint::opaque;
use crate::bpf::link::{Array, Ring};
use crate::bpf::pointer::{Ptr, field};
use crate::packet::checksum::Room;

/// A per-CPU array of one.
type Scratches = Array<Scratch, { Symbol::Scratch.mark() }>;

#[inline(always)]
pub fn checksum_room() -> Result<Room, DropReason> {
    Ok(field!(Scratches::get(0)?, packet))
}

/// The path that goes with the next packet that is handed over.
#[inline(always)]
pub fn path() -> Result<Ptr<Path>, DropReason> {
    Ok(field!(Scratches::get(0)?, path))
}

#[inline(always)]
pub fn hand_over(frame: &Frame, offset: usize, len: u32) -> Result<(), DropReason> {
    let (scratch, len) = (Scratches::get(0)?, opaque(len as usize));
    if len > MAX_LEN || !frame.buffers().copy(offset, len as u32, field!(scratch, packet)) {
        return Err(DropReason::TooBigUnanswered);
    }
    let is_sent =
        Ring::<{ Symbol::SlowPath.mark() }>::send(scratch, size_of::<Path>() + opaque(len).min(MAX_LEN));
    if is_sent { Ok(()) } else { Err(DropReason::SlowPathFull) }
}

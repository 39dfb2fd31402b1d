//! The Internet checksum (RFC 1071).

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::slow_path::{CHECKSUM_CHUNK, MAX_LEN};

use crate::bpf::frame::{Buffers, Frame};
use crate::bpf::helpers;
use crate::bpf::hint::opaque;
use crate::bpf::pointer::Ptr;

/// Room for a copy of the bytes that are summed.
pub type Room = Ptr<[u8; MAX_LEN + CHECKSUM_CHUNK]>;

/// A ones' complement sum of values in host order, not yet folded. It must stay below 2^47.
#[derive(Clone, Copy)]
pub struct Sum(pub u64);

impl Sum {
    #[inline(always)]
    pub fn plus(self, value: u32) -> Self {
        Self(self.0 + u64::from(value))
    }

    #[inline(always)]
    pub fn and(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }

    /// From a sum of words that were read in wire order.
    #[inline(always)]
    pub fn of_wire(sum: u64) -> Self {
        Self(Self(sum).folded().swap_bytes().into())
    }

    /// The sum of two addresses. The prefix of a mapped IPv4 address sums to zero.
    #[inline(always)]
    pub fn of_addresses(one: &Address, other: &Address) -> Self {
        Self::of_wire(wire_sum(one) + wire_sum(other))
    }

    /// The product's top 16 bits are the sum of the 16-bit parts, with each carry added back in.
    #[inline(always)]
    pub fn folded(self) -> u16 {
        (self.0.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16
    }

    #[inline(always)]
    pub fn checksum(self) -> [u8; 2] {
        (!self.folded()).to_be_bytes()
    }

    #[inline(always)]
    pub fn udp_checksum(self) -> [u8; 2] {
        never_zero(self.checksum())
    }

    #[inline(always)]
    pub fn negated(self) -> Self {
        Self((!self.folded()).into())
    }
}

/// The sum of an address's words in wire order.
#[inline(always)]
pub fn wire_sum(Address(words): &Address) -> u64 {
    u64::from(words[0]) + u64::from(words[1]) + u64::from(words[2]) + u64::from(words[3])
}

/// In UDP, zero means that there is no checksum.
#[inline(always)]
pub fn never_zero(checksum: [u8; 2]) -> [u8; 2] {
    if u16::from_ne_bytes(checksum) == 0 { [0xff; 2] } else { checksum }
}

/// What a change of some fields does to a checksum (RFC 1624). It works in wire order, and so swaps no bytes.
#[derive(Clone, Copy)]
pub struct Change(u64);

impl Change {
    pub const NONE: Self = Self(0);

    /// The words are as they were read from the wire.
    #[inline(always)]
    pub fn replacing(self, old: u32, new: u32) -> Self {
        Self(self.0 + u64::from(!old) + u64::from(new))
    }

    #[inline(always)]
    pub fn replacing_sum(self, old: Sum, new: Sum) -> Self {
        self.replacing(old.folded().swap_bytes().into(), new.folded().swap_bytes().into())
    }

    #[inline(always)]
    pub fn applied_to(self, checksum: [u8; 2]) -> [u8; 2] {
        (!Sum(self.0).plus((!u16::from_le_bytes(checksum)).into()).folded()).to_le_bytes()
    }
}

/// Reads every byte, so it is for rare packets.
#[inline(always)]
pub fn of_frame(frame: &Frame, offset: usize, len: u32, room: Room) -> Result<Sum, DropReason> {
    match u16::try_from(sum_frame(frame.buffers(), offset, len, room)) {
        Ok(sum) => Ok(Sum(sum.into())),
        Err(_) => Err(DropReason::TooBigUnanswered),
    }
}

/// Returns more than 16 bits if it fails, since a function that is not inlined can return only one word.
#[inline(never)]
fn sum_frame(frame: Buffers, offset: usize, len: u32, room: Room) -> u32 {
    let len = opaque(len as usize);
    if len > MAX_LEN || !frame.copy(offset, len as u32, room) {
        return u32::MAX;
    }
    // Whole chunks leave the verifier one case to follow for each.
    (0..CHECKSUM_CHUNK).step_by(8).for_each(|at| room.write_at(len + at, opaque(0)));
    let mut sum = 0;
    for start in (0..MAX_LEN).step_by(CHECKSUM_CHUNK).take_while(|&start| start < len) {
        let Some(chunk) = room.get(start) else { break };
        sum = helpers::add_to_sum(sum, chunk, CHECKSUM_CHUNK as u32);
    }
    Sum::of_wire(sum.into()).folded().into()
}

//! The Internet checksum (RFC 1071), over values in host order.

use aya_ebpf::helpers::generated::bpf_csum_diff;
use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::slow_path::MAX_LEN;

use crate::frame::{Context, Frame};
use crate::maps;
use crate::shared::opaque;

/// The most that the kernel sums in one call.
const CHUNK: usize = 512;

/// A ones' complement sum that is not yet folded.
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

    /// The sum of two addresses. The prefix of a mapped IPv4 address sums to zero.
    #[inline(always)]
    pub fn of_addresses(one: &Address, other: &Address) -> Self {
        let word = |n: usize| u64::from(one.0[n]) + u64::from(other.0[n]);
        Self(Self(word(0) + word(1) + word(2) + word(3)).folded().swap_bytes().into())
    }

    #[inline(always)]
    pub fn folded(self) -> u16 {
        let sum = (self.0 & 0xffff_ffff) + (self.0 >> 32);
        let sum = (sum & 0xffff) + (sum >> 16);
        let sum = (sum & 0xffff) + (sum >> 16);
        (sum + (sum >> 16)) as u16
    }

    #[inline(always)]
    pub fn checksum(self) -> [u8; 2] {
        (!self.folded()).to_be_bytes()
    }

    /// Zero would mean that there is none.
    #[inline(always)]
    pub fn udp_checksum(self) -> [u8; 2] {
        if self.folded() == u16::MAX { [0xff; 2] } else { self.checksum() }
    }

    #[inline(always)]
    pub fn negated(self) -> Self {
        Self((!self.folded()).into())
    }
}

/// Reads every byte, so it is for rare packets.
#[inline(always)]
pub fn of_frame(frame: &Frame, offset: usize, len: u32) -> Result<Sum, DropReason> {
    u16::try_from(sum_frame(frame.context(), offset, len))
        .map(|sum| Sum(sum.into()))
        .map_err(|_| DropReason::TooBigUnanswered)
}

/// Above 16 bits if it fails.
#[inline(never)]
fn sum_frame(context: Context, offset: usize, len: u32) -> u32 {
    let Ok(scratch) = maps::scratch() else { return u32::MAX };
    if context.frame().copy(offset, len, &scratch.bytes).is_err() {
        return u32::MAX;
    }
    let bytes = scratch.bytes.address().cast::<u8>();
    // SAFETY: the scratch space has room for a word after the bytes.
    unsafe { bytes.add(opaque(len as usize).min(MAX_LEN)).cast::<u32>().write_unaligned(0) };
    scratch.word.set(len.next_multiple_of(4));
    let mut sum = 0;
    for start in (0..MAX_LEN).step_by(CHUNK) {
        let left = scratch.word.get() as usize;
        if left == 0 {
            break;
        }
        scratch.word.set(left.saturating_sub(CHUNK) as u32);
        // SAFETY: the chunk lies within the bytes.
        sum = unsafe {
            bpf_csum_diff(
                core::ptr::null_mut(),
                0,
                bytes.add(start).cast(),
                opaque(left).min(CHUNK) as u32,
                sum,
            )
        } as u32;
    }
    Sum(sum.into()).folded().to_be().into()
}

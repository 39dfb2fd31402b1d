//! What becomes of a frame.

use aya_ebpf::bindings::xdp_action;
use lb_common::counters::DropReason;

use crate::bpf::helpers;

/// An XDP action, with the reason if the client's packet goes no further.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Verdict(u32);

impl Verdict {
    pub const PASS: Self = Self(xdp_action::XDP_PASS);
    pub const DROP: Self = Self(xdp_action::XDP_DROP);
    pub const TRANSMIT: Self = Self(xdp_action::XDP_TX);
    const REASON: u32 = 8;

    #[inline(always)]
    pub fn redirect(ifindex: u32) -> Self {
        Self(helpers::redirect(ifindex) & 0xff)
    }

    #[inline(always)]
    pub fn dropped(reason: DropReason) -> Self {
        Self(Self::DROP.0 | (reason as u32 + 1) << Self::REASON)
    }

    /// The same drop, after the frame has been turned into an answer to its sender.
    #[inline(always)]
    pub fn answered(self) -> Self {
        Self(self.0 & !0xff | Self::TRANSMIT.0)
    }

    #[inline(always)]
    pub fn action(self) -> u32 {
        self.0 & 0xff
    }

    /// The number of the drop reason.
    #[inline(always)]
    pub fn reason(self) -> Option<usize> {
        (self.0 as usize >> Self::REASON).checked_sub(1)
    }

    #[inline(always)]
    pub const fn bits(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }
}

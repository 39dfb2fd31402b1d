//! What becomes of a frame.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::helpers::generated::bpf_redirect;
use lb_common::counters::DropReason;

pub type Outcome = Result<Verdict, DropReason>;

/// An XDP action, with the reason if the client's packet goes no further. One word, as a function can return no more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Verdict(u32);

impl Verdict {
    pub const PASS: Self = Self(xdp_action::XDP_PASS);
    pub const DROP: Self = Self(xdp_action::XDP_DROP);
    pub const TRANSMIT: Self = Self(xdp_action::XDP_TX);
    /// These two are not final. They look like drops, so that the common packet has one test to pass.
    pub const UNREAD: Self = Self(Self::DROP.0 | 0xfe << Self::REASON);
    pub const KEPT: Self = Self(Self::DROP.0 | 0xff << Self::REASON);
    const REASON: u32 = 8;

    #[inline(always)]
    pub fn redirect(ifindex: u32) -> Self {
        // SAFETY: the helper takes two numbers.
        Self(unsafe { bpf_redirect(ifindex, 0) } as u32 & 0xff)
    }

    #[inline(always)]
    pub fn because(self, reason: DropReason) -> Self {
        Self(self.0 | (reason as u32 + 1) << Self::REASON)
    }

    #[inline(always)]
    pub fn of(outcome: Outcome) -> Self {
        outcome.unwrap_or_else(|reason| Self::DROP.because(reason))
    }

    #[inline(always)]
    pub fn answered(self) -> Self {
        Self(self.0 & !0xff | Self::TRANSMIT.0)
    }

    /// Goes on only from `expected`.
    #[inline(always)]
    pub fn then(self, expected: Self, next: impl FnOnce() -> Self) -> Self {
        if self == expected { next() } else { self }
    }

    /// See `maps::forget`.
    #[inline(always)]
    pub fn forgotten(self) -> Outcome {
        crate::maps::forget(self.0).map(Self)
    }

    #[inline(always)]
    pub fn action(self) -> u32 {
        self.0 & 0xff
    }

    #[inline(always)]
    pub fn is_dropped_for(self, reason: DropReason) -> bool {
        self.0 == Self::DROP.because(reason).0
    }

    /// The index of the reason's counter.
    #[inline(always)]
    pub fn reason(self) -> Option<usize> {
        (self.0 as usize >> Self::REASON).checked_sub(1)
    }
}

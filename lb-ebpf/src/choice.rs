//! Where a packet goes.

use lb_common::backend::BackendId;
use lb_common::counters::DropReason;

/// A backend, or why there is none. One word, as a function can return no more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Choice(u32);

impl Choice {
    const OPENS_FLOW: u32 = 1 << 15;
    const NO_BACKEND: u32 = 1 << 16;
    /// Answer with an RST.
    pub const RESET: Self = Self::refused(DropReason::FlowReset);
    pub const UNSERVED: Self = Self::refused(DropReason::NoService);
    pub const UNDECIDED: Self = Self(Self::NO_BACKEND | 0xff);

    #[inline(always)]
    pub fn send(backend: BackendId, opens_flow: bool) -> Self {
        Self(backend.index() as u32 | if opens_flow { Self::OPENS_FLOW } else { 0 })
    }

    #[inline(always)]
    pub const fn refused(reason: DropReason) -> Self {
        Self(Self::NO_BACKEND | reason as u32)
    }

    #[inline(always)]
    pub fn of(choice: Result<Self, DropReason>) -> Self {
        choice.unwrap_or_else(Self::refused)
    }

    #[inline(always)]
    pub fn backend(self) -> Result<BackendId, DropReason> {
        if self.0 < Self::NO_BACKEND {
            Ok(BackendId::from_low_bits(self.0.into()))
        } else {
            Err(DropReason::from_number(self.0 as u8))
        }
    }

    #[inline(always)]
    pub fn opens_flow(self) -> bool {
        self.0 & Self::OPENS_FLOW != 0
    }

    #[inline(always)]
    pub fn bits(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }
}

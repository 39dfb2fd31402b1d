//! The flow table's clock: whole seconds, wrapping every 2^21 (24 days).

use bytemuck::{Pod, Zeroable};

/// A length of time.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct Seconds(pub u32);

/// The longest `idle_timeout`.
pub const MAX_TIMEOUT: Seconds = Seconds(7 * 24 * 3600);

/// A moment on the wrapping clock.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Time(u32);

impl Time {
    pub const BITS: u32 = 21;

    #[inline(always)]
    pub fn from_low_bits(bits: u64) -> Self {
        Self(bits as u32 & ((1 << Self::BITS) - 1))
    }

    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0.into()
    }

    #[inline(always)]
    pub fn after(self, span: Seconds) -> Self {
        Self::from_low_bits(self.0.wrapping_add(span.0).into())
    }

    #[inline(always)]
    pub fn before(self, span: Seconds) -> Self {
        Self::from_low_bits(self.0.wrapping_sub(span.0).into())
    }

    /// How far the clock runs from `earlier` to here.
    #[inline(always)]
    pub fn since(self, earlier: Self) -> Seconds {
        Seconds(Self::from_low_bits(self.0.wrapping_sub(earlier.0).into()).0)
    }
}

/// The length of a jiffy in 2^-32 seconds, which spares the data path a division by HZ.
#[repr(transparent)]
#[derive(Clone, Copy, Debug)]
pub struct JiffyLength(pub u64);

impl JiffyLength {
    pub fn from_nanoseconds(nanoseconds: u64) -> Self {
        Self((nanoseconds << 32) / 1_000_000_000)
    }

    #[inline(always)]
    pub fn moment(self, jiffies: u64) -> Moment {
        Moment(jiffies.wrapping_mul(self.0))
    }
}

/// A time in units of 2^-32 seconds, as exact as a jiffy.
#[derive(Clone, Copy)]
pub struct Moment(pub u64);

impl Moment {
    #[inline(always)]
    pub fn time(self) -> Time {
        Time::from_low_bits(self.0 >> 32)
    }
}

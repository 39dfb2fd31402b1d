//! The Internet checksum (RFC 1071), over values in host order.

use lb_common::flow::Address;

/// A ones' complement sum that is not yet folded.
#[derive(Clone, Copy)]
pub struct Sum(pub u64);

impl Sum {
    #[inline(always)]
    pub fn plus(self, value: u32) -> Self {
        Self(self.0 + u64::from(value))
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
}

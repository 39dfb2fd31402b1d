//! Limits each client's new flows, by the generic cell rate algorithm.
//!
//! A client has one word: its tag, and the time at which it will have paid off its flows so far. A new client takes the
//! word that was paid off first. So a flood can make the table forget a client, which frees it, but never charges one.

use bytemuck::{Pod, Zeroable};

use crate::flow::{Address, FlowHasher};
use crate::persistence::hash_in;
use crate::service::ServiceId;

pub const MAX_RATE: u32 = 100_000;
pub const BUCKETS: usize = 1 << 16;
pub const WAYS: usize = 8;
pub const OFFENDERS: usize = 1 << 10;
/// The bits of an IPv6 address that count as one client.
pub const IPV6_PREFIX: u8 = 64;

/// In units of 64 ns. It wraps after 4.9 hours.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Tick(u64);

impl Tick {
    const BITS: u32 = 38;
    const PER_SECOND: u32 = 1_000_000_000 >> 6;
    /// No client owes as much, so a time further ahead lies in the past.
    const HORIZON: u64 = 2 * Self::PER_SECOND as u64;

    #[inline(always)]
    pub fn of_nanoseconds(nanoseconds: u64) -> Self {
        Self(nanoseconds >> 6)
    }

    #[inline(always)]
    fn since(self, earlier: u64) -> u64 {
        self.0.wrapping_sub(earlier) & ((1 << Self::BITS) - 1)
    }
}

/// All zeros for no limit.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Rate {
    /// The ticks that one flow costs.
    pub cost: u32,
    /// The most that a client may owe: a second's worth of flows.
    pub burst: u32,
}

impl Rate {
    /// From 1 to `MAX_RATE`.
    pub fn per_second(flows: u32) -> Self {
        let cost = Tick::PER_SECOND / flows;
        Self { cost, burst: cost * flows }
    }
}

/// A client of a service.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Key(u64);

/// The part of a source address that counts.
#[inline(always)]
pub fn client_of(source: &Address, is_ipv4: bool) -> Address {
    let [front, back] = source.halves();
    Address::from_halves([front, back & u64::from(is_ipv4).wrapping_neg()])
}

impl Key {
    /// `client` is as `client_of` gives it.
    #[inline(always)]
    pub fn new(secret: &impl FlowHasher, service: ServiceId, client: &Address) -> Self {
        Self(hash_in(secret, service, client))
    }

    #[inline(always)]
    pub fn bucket(self) -> usize {
        self.0 as usize % BUCKETS
    }

    #[inline(always)]
    pub fn offender(self) -> usize {
        (self.0 >> BUCKETS.ilog2()) as usize % OFFENDERS
    }
}

/// A tag above a `Tick`.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Account(u64);

pub type Bucket = [Account; WAYS];

impl Account {
    #[inline(always)]
    pub fn is_of(self, key: Key) -> bool {
        (self.0 ^ key.0) >> Tick::BITS == 0
    }

    /// The greatest in a bucket was paid off first.
    #[inline(always)]
    pub fn age(self, now: Tick) -> u64 {
        Tick(now.0 + Tick::HORIZON).since(self.0)
    }

    /// The client's account after one more flow, in the place of this one. None if that is over the limit.
    #[inline(always)]
    pub fn charged(self, key: Key, rate: Rate, now: Tick) -> Option<Self> {
        let owed = if self.is_of(key) { Tick::HORIZON.saturating_sub(self.age(now)) } else { 0 };
        let debt = owed + u64::from(rate.cost);
        // Other CPUs read the clock a little earlier or later.
        if debt > u64::from(rate.burst + rate.cost / 2) {
            return None;
        }
        Some(Self(key.0 >> Tick::BITS << Tick::BITS | Tick(now.0 + debt).since(0)))
    }
}

/// A client whose flows were refused. Of those that share a place, one that has most of the refusals keeps it.
///
/// CPUs write it with no lock, so its counts are approximate, and a reader must check that `key` is that of the rest.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Offender {
    pub key: Key,
    pub client: Address,
    pub service: u64,
    pub refused: u64,
    /// Its refusals, less the others' since it came.
    pub lead: u64,
    /// Of its last refusal, on the monotonic clock.
    pub nanoseconds: u64,
    pub padding: u64,
}

impl Offender {
    /// After this long without a refusal it is forgotten.
    pub const KEPT_NANOSECONDS: u64 = 60_000_000_000;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_gets_a_burst_and_then_its_rate_also_across_the_clocks_wrap() {
        for (flows, start) in [(1, 0), (200, 1 << 40), (MAX_RATE, (1 << 44) - 1_500_000_000)] {
            let (key, rate) = (Key(u64::MAX), Rate::per_second(flows));
            let (mut account, mut admitted) = (Account(0), 0);
            for microsecond in 0..3_000_000 {
                if let Some(next) =
                    account.charged(key, rate, Tick::of_nanoseconds(start + microsecond * 1000))
                {
                    (account, admitted) = (next, admitted + 1);
                }
            }
            assert!((4 * flows..=4 * flows + flows / 100).contains(&admitted), "{admitted} at {flows}");
        }
    }
}

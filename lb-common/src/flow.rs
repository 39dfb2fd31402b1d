//! The 5-tuple and its hashes. The hashes are frozen: nodes of different releases must agree on them.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

use crate::table::Slot;

/// An IP address as four little-endian words of its wire bytes. IPv4 takes the mapped form, `::ffff:a.b.c.d`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Address(pub [u32; 4]);

impl Address {
    #[inline(always)]
    pub fn v4(bytes: [u8; 4]) -> Self {
        Self([0, 0, 0xffff_0000, u32::from_le_bytes(bytes)])
    }

    #[inline(always)]
    pub fn v6(b: &[u8; 16]) -> Self {
        let word = |at: usize| u32::from_le_bytes([b[at], b[at + 1], b[at + 2], b[at + 3]]);
        Self([word(0), word(4), word(8), word(12)])
    }

    #[inline(always)]
    pub fn v4_bytes(&self) -> [u8; 4] {
        self.0[3].to_le_bytes()
    }

    #[inline(always)]
    pub fn v6_bytes(&self) -> [u8; 16] {
        bytemuck::cast(self.0.map(u32::to_le))
    }

    /// As two little-endian words, which the data path moves in half the instructions.
    #[inline(always)]
    pub fn halves(&self) -> [u64; 2] {
        let half = |at: usize| u64::from(self.0[at]) | u64::from(self.0[at + 1]) << 32;
        [half(0), half(2)]
    }

    #[inline(always)]
    pub fn from_halves([front, back]: [u64; 2]) -> Self {
        Self([front as u32, (front >> 32) as u32, back as u32, (back >> 32) as u32])
    }

    /// The words that all addresses of this IP version share, and the others. Each has zeros in place of the rest.
    #[inline(always)]
    fn split(&self, version: u8) -> (Self, Self) {
        if version == 4 { (Self::v4([0; 4]), Self([0, 0, 0, self.0[3]])) } else { (Self([0; 4]), *self) }
    }

    /// Equality in one branch. The derived comparison becomes a bytewise loop in eBPF.
    #[inline(always)]
    pub fn is(&self, other: &Self) -> bool {
        let (a, b) = (self.halves(), other.halves());
        (a[0] ^ b[0]) | (a[1] ^ b[1]) == 0
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self::v4(ip.octets()),
            IpAddr::V6(ip) => Self::v6(&ip.octets()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        match address.0 {
            [0, 0, 0xffff_0000, _] => Ipv4Addr::from(address.v4_bytes()).into(),
            _ => Ipv6Addr::from(address.v6_bytes()).into(),
        }
    }
}

/// A transport protocol that can be balanced.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Tcp = 0,
    Udp = 1,
}

impl Protocol {
    #[inline(always)]
    pub fn from_low_bit(bits: u64) -> Self {
        if bits & 1 == 0 { Self::Tcp } else { Self::Udp }
    }
}

/// The client's port, then the service's, as the little-endian word of their wire bytes.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Ports(pub u32);

impl Ports {
    #[inline(always)]
    pub fn new(client: u16, service: u16) -> Self {
        Self(u32::from(client.swap_bytes()) | u32::from(service.swap_bytes()) << 16)
    }

    #[inline(always)]
    pub fn client(self) -> u16 {
        (self.0 as u16).swap_bytes()
    }

    #[inline(always)]
    pub fn service(self) -> u16 {
        ((self.0 >> 16) as u16).swap_bytes()
    }

    #[inline(always)]
    pub fn reversed(self) -> Self {
        Self(self.0.rotate_left(16))
    }
}

/// A 5-tuple, seen from the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub client: Address,
    pub vip: Address,
    pub ports: Ports,
    pub protocol: Protocol,
}

/// The multipliers of a multilinear hash: one per word of a flow, and one constant for each protocol.
///
/// Two flows collide under at most one key in 2^32, so a sender who lacks the key cannot aim at a bucket.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct HashKey([u64; 11]);

impl HashKey {
    /// Expands a seed with `SplitMix64`.
    pub fn from_seed(seed: u64) -> Self {
        Self(core::array::from_fn(|n| split_mix(seed, n as u64)))
    }
}

impl FlowHasher for HashKey {
    #[inline(always)]
    fn key_word(&self, index: usize) -> u64 {
        self.0[index]
    }
}

/// The terms of a flow's hash that depend only on its VIP's address and its protocol, added up ahead of time.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct VipSum(u64);

/// Hashes with a `HashKey` that it reads word by word, so that the data path need not copy one out of its map.
pub trait FlowHasher {
    fn key_word(&self, index: usize) -> u64;

    #[inline(always)]
    fn hash(&self, flow: &Flow) -> u64 {
        let sum = dot(self, 0, &flow.client)
            .wrapping_add(dot(self, 4, &flow.vip))
            .wrapping_add(self.key_word(8).wrapping_mul(u64::from(flow.ports.0)))
            .wrapping_add(self.key_word(9 + flow.protocol as usize));
        mix(sum)
    }

    /// `version` is that of the flow's IP header.
    #[inline(always)]
    fn vip_sum(&self, version: u8, vip: &Address, protocol: Protocol) -> VipSum {
        let addresses = dot(self, 0, &vip.split(version).0).wrapping_add(dot(self, 4, vip));
        VipSum(addresses.wrapping_add(self.key_word(9 + protocol as usize)))
    }

    /// The same as `hash`, with fewer multiplications.
    #[inline(always)]
    fn hash_from(&self, version: u8, sum: VipSum, flow: &Flow) -> u64 {
        let ports = self.key_word(8).wrapping_mul(u64::from(flow.ports.0));
        mix(sum.0.wrapping_add(dot(self, 0, &flow.client.split(version).1)).wrapping_add(ports))
    }

    /// The slot of a flow, or of all flows of its client.
    #[inline(always)]
    fn slot(&self, flow: &Flow, by_client: bool) -> Slot {
        Slot::of_hash(if by_client { mix(dot(self, 0, &flow.client)) } else { self.hash(flow) })
    }
}

/// The address's words times the key's words from `first` on.
#[inline(always)]
fn dot(key: &(impl FlowHasher + ?Sized), first: usize, address: &Address) -> u64 {
    let term = |n: usize| key.key_word(first + n).wrapping_mul(u64::from(address.0[n]));
    term(0).wrapping_add(term(1)).wrapping_add(term(2)).wrapping_add(term(3))
}

/// The finaliser of `SplitMix64` (Steele, Lea and Flood 2014).
#[inline(always)]
pub fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Output number `n`, from 0, of `SplitMix64` started at `seed`.
#[inline(always)]
pub fn split_mix(seed: u64, n: u64) -> u64 {
    mix(seed.wrapping_add(n.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flows_keep_their_slots_in_every_release() {
        let slot = |client: &str, vip: &str, protocol, by_client| {
            let [client, vip] = [client, vip].map(|text| text.parse::<IpAddr>().unwrap().into());
            HashKey::from_seed(7)
                .slot(&Flow { client, vip, ports: Ports::new(40_000, 443), protocol }, by_client)
                .index()
        };
        assert_eq!(slot("198.51.100.7", "203.0.113.10", Protocol::Tcp, false), 11_181);
        assert_eq!(slot("2001:db8::7", "2001:db8:f::10", Protocol::Udp, false), 5217);
        assert_eq!(slot("198.51.100.7", "203.0.113.10", Protocol::Tcp, true), 10_478);
    }

    #[test]
    fn a_hash_is_the_same_from_a_vips_sum() {
        let key = HashKey::from_seed(7);
        for (version, client, vip) in
            [(4, "198.51.100.7", "203.0.113.10"), (6, "2001:db8::7", "2001:db8:f::10")]
        {
            let [client, vip] = [client, vip].map(|text| text.parse::<IpAddr>().unwrap().into());
            for protocol in [Protocol::Tcp, Protocol::Udp] {
                let flow = Flow { client, vip, ports: Ports::new(40_000, 443), protocol };
                assert_eq!(
                    key.hash_from(version, key.vip_sum(version, &vip, protocol), &flow),
                    key.hash(&flow)
                );
            }
        }
    }
}

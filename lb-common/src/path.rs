//! The ready-made headers that take a packet to a backend.

use bytemuck::{Pod, Zeroable};

use crate::flow::{Address, Flow, mix};

/// The TTL of packets that the balancer makes.
pub const TTL: u8 = 64;

/// The port that IANA assigns to GUE.
pub const GUE_PORT: u16 = 6080;
/// The UDP header and the GUE header.
pub const GUE_LEN: usize = 12;

/// A VLAN is kept as its tag's second half, with this bit, the tag's "drop eligible", saying that the tag is 802.1ad's.
pub const VLAN_802_1AD: u16 = 0x1000;
/// The id and the kind, without the priority.
pub const VLAN_IDENTITY: u16 = 0xfff | VLAN_802_1AD;

/// The type that starts a VLAN's tag, and the tag's second half.
#[inline(always)]
pub fn vlan_tag(vlan: u16) -> [u16; 2] {
    if vlan & VLAN_802_1AD == 0 { [0x8100, vlan] } else { [0x88a8, vlan & !VLAN_802_1AD] }
}

/// Differs between flows, so that routers and the backend's NIC can spread a tunnel's packets.
#[inline(always)]
pub fn entropy(flow: &Flow) -> u32 {
    let [a, b, c, d] = flow.client.0;
    mix(u64::from(a ^ b ^ c ^ d) << 32 | u64::from(flow.ports.0)) as u32
}

/// In the ephemeral range.
#[inline(always)]
pub fn gue_source_port(entropy: u32) -> u16 {
    0xc000 | entropy as u16
}

/// What goes between the Ethernet header and the client's packet.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Encap(pub u16);

impl Encap {
    /// The backend has never had a next hop.
    pub const UNKNOWN: Self = Self(0);
    pub const NOTHING: Self = Self(1);
    pub const IPV4: Self = Self(2);
    pub const IPV6: Self = Self(3);
    pub const GUE_IPV4: Self = Self(4);
    pub const GUE_IPV6: Self = Self(5);
    /// Nothing, and the addresses are rewritten.
    pub const NAT: Self = Self(6);
    /// The backend is this host. Its path has an MTU of zero, which takes packets off the fast path at no cost to others.
    pub const OWN_HOST: Self = Self(7);

    /// The bytes it adds.
    #[inline(always)]
    pub fn overhead(self) -> u16 {
        match self {
            Self::IPV4 => 20,
            Self::IPV6 => 40,
            Self::GUE_IPV4 => 20 + GUE_LEN as u16,
            Self::GUE_IPV6 => 40 + GUE_LEN as u16,
            _ => 0,
        }
    }
}

/// One cache line. Each backend has two, so that one can be rewritten while the other is in use.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Path {
    /// The next hop's MAC address, then ours.
    pub macs: [u8; 12],
    /// 0 for no tag; see `vlan_tag`.
    pub vlan: u16,
    pub encap: Encap,
    pub ifindex: u32,
    /// The largest packet of a client that fits once wrapped.
    pub mtu: u32,
    /// The sum of the big-endian 16-bit words of `source` and `destination`.
    pub address_sum: u32,
    /// GUE's port, or in NAT the backend's if it is not the VIP's.
    pub port: u16,
    /// With `second_chance`, the index of its service's history plus one.
    pub history: u16,
    pub source: Address,
    pub destination: Address,
}

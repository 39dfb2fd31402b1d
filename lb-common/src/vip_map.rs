//! Finds a packet's service: by address in a hash table, then by port in a two-level table.

use bytemuck::{Pod, Zeroable};

use crate::flow::{Address, HashKey, Protocol};
use crate::service::ServiceId;

/// VIPs in all services together. Each needs at most four port pages.
pub const MAX_VIPS: usize = 4000;
/// Entries in the address table.
pub const VIP_ENTRIES: usize = 1 << 14;
/// Entries that a search may try.
pub const MAX_PROBES: usize = 16;
/// Port pages. Page 0 is all zeros, and so leads to no service.
pub const PAGES: usize = 1 << 14;
/// MAC addresses at which the balancer takes frames.
pub const MAX_INGRESSES: usize = 32;

/// Indexed by a port's high byte it holds page numbers; by the low byte, service ids.
pub type Page = [u16; 256];

/// An address that the data path takes packets for.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct VipEntry {
    pub address: Address,
    /// The first-level page of each protocol.
    pub pages: [u16; 2],
    /// 4 or 6; 0 in an empty entry.
    pub version: u8,
    /// 1 if this host has the address, and so answers what no service takes.
    pub is_local: u8,
    /// `VipEntry::VIP` and `VipEntry::NAT_SOURCE`.
    pub roles: u8,
    pub padding: [u8; 9],
}

impl VipEntry {
    pub const VIP: u8 = 1;
    /// Replies to translated flows come to it.
    pub const NAT_SOURCE: u8 = 2;
}

/// A MAC address of ours, and the interface that frames for it arrive on.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Ingress {
    pub mac: [u8; 6],
    /// 1 if it is in use.
    pub is_used: u16,
    /// 0 if several interfaces share the MAC address.
    pub ifindex: u32,
    pub mtu: u32,
}

/// Everything that leads from a frame to its service. It is replaced whole.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct VipMap {
    /// Odd, and chosen so that no address lies more than `MAX_PROBES` entries from its start.
    pub multiplier: u64,
    pub slot_key: HashKey,
    pub ingresses: [Ingress; MAX_INGRESSES],
    pub entries: [VipEntry; VIP_ENTRIES],
    pub pages: [Page; PAGES],
}

/// Two VIP maps, of which one is in use while the daemon writes the other.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct VipMaps {
    /// The lowest bit says which VIP map is in use. The other bits repeat its multiplier, which saves a packet one dependent load.
    pub side: u64,
    /// Keys the flow table. Made at first start, and kept as long as the pins.
    pub secret: HashKey,
    pub sides: [VipMap; 2],
    /// The time until which the daemon promises to read the slow path.
    pub daemon_until: u64,
}

/// Where the search for an address starts.
#[inline(always)]
pub fn first_probe(multiplier: u64, address: &Address) -> usize {
    let [a, b, c, d] = address.0.map(u64::from);
    let high = (a | b << 32).wrapping_mul(multiplier);
    let folded = (high ^ (high >> 32)).wrapping_add(c << 32 | d);
    (folded.wrapping_mul(multiplier) >> (64 - VIP_ENTRIES.ilog2())) as usize
}

impl VipMap {
    pub fn entry(&self, version: u8, address: &Address) -> Option<&VipEntry> {
        let first = first_probe(self.multiplier, address);
        let probes = (first..first + MAX_PROBES).map(|index| &self.entries[index % VIP_ENTRIES]);
        probes.take_while(|it| it.version != 0).find(|it| it.version == version && it.address == *address)
    }

    pub fn service(&self, entry: &VipEntry, protocol: Protocol, port: u16) -> Option<ServiceId> {
        let page = |number: u16| &self.pages[usize::from(number) % PAGES];
        let leaf = page(entry.pages[protocol as usize])[usize::from(port >> 8)];
        ServiceId::new(page(leaf)[usize::from(port & 0xff)])
    }
}

//! Finds a packet's service: by address in a hash table, then by port in a two-level table. A cache of single ports
//! spares most packets both.
//!
//! A small prefix has an entry for each of its addresses. A *wide* one has a single entry, which a trie leads to.

use bytemuck::{Pod, Zeroable};

use crate::flow::{Address, HashKey, Ports, Protocol, VipSum};
use crate::service::ServiceId;
use crate::trie::{MAX_DEPTH, Node, Nodes, Roots};

/// VIPs in all services together, with a small prefix counted by its addresses. Each needs at most four port pages.
pub const MAX_VIPS: usize = 4000;
/// Entries in the address table.
pub const VIP_ENTRIES: usize = 1 << 14;
/// Entries that a search may try.
pub const MAX_PROBES: usize = 16;
/// Port pages. Page 0 is all zeros, and so leads to no service.
pub const PAGES: usize = (1 << 14)
    - 256
    - 32
    - 1
    - (PREFIX_NODES * size_of::<Node>() + MAX_PEERS * size_of::<PortOwner>()) / size_of::<Page>();
const _: () = assert!(PAGES > 4 * MAX_VIPS);
/// Prefixes with more host bits than this are wide.
pub const SMALL_PREFIX_BITS: u8 = 8;
pub const MAX_WIDE_PREFIXES: usize = 128;
/// Room for their trie.
pub const PREFIX_NODES: usize = 1 << 10;
/// Entries in the cache of ports.
pub const CACHED_PORTS: usize = 1 << 11;
/// MAC addresses at which the balancer takes frames.
pub const MAX_INGRESSES: usize = FIRST_INGRESSES + MORE_INGRESSES;
/// Those that are searched one by one, which is quickest for the few that most hosts have.
pub const FIRST_INGRESSES: usize = 32;
/// Those that are found by binary search.
pub const MORE_INGRESSES: usize = 1 << 10;

/// MAC addresses of other balancers.
pub const MAX_PEERS: usize = 32;

/// Indexed by a port's high byte it holds page numbers; by the low byte, service ids.
pub type Page = [u16; 256];

/// An address that the data path takes packets for.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct VipEntry {
    pub address: Address,
    /// The first-level page of each protocol.
    pub pages: [u16; 2],
    /// 4 or 6; `VipEntry::WIDE` more for a wide prefix, so that no address matches it; 0 in an empty entry.
    pub version: u8,
    /// 1 if this host has the address, and so answers what no service takes.
    pub is_local: u8,
    /// The bits from `VipEntry::VIP` to `VipEntry::SHARED`.
    pub roles: u8,
    /// Only of a wide prefix.
    pub prefix_len: u8,
    pub padding: [u8; 8],
}

impl VipEntry {
    pub const VIP: u8 = 1;
    /// Replies to translated flows come to it.
    pub const NAT_SOURCE: u8 = 2;
    /// A list or a rate applies to it, or to one of its services.
    pub const GUARDED: u8 = 4;
    /// What `unmatched` does with the packets that no service takes.
    pub const DROPS: u8 = 8;
    pub const REJECTS: u8 = 16;

    /// The host needs the address for its own traffic, so the lists apply only to its services.
    pub const OWN: u8 = 32;
    /// A NAT source that peers use too.
    pub const SHARED: u8 = 64;

    pub const WIDE: u8 = 0x80;
}

/// All that a packet needs to know of one port of one address.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct CachedPort {
    pub address: Address,
    pub key: PortKey,
    /// A service id.
    pub service: u16,
    /// These two are as in the address's `VipEntry`, but `GUARDED` only if this service is.
    pub is_local: u8,
    pub roles: u8,
    /// Under `VipMap::slot_key`.
    pub slot_sum: VipSum,
    /// Under `VipMaps::secret`.
    pub flow_sum: VipSum,
    pub padding: [u64; 3],
}

/// An IP version, a protocol and a service's port. It is never zero.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct PortKey(u32);

impl PortKey {
    #[inline(always)]
    pub fn new(version: u8, protocol: Protocol, ports: Ports) -> Self {
        Self(u32::from(version) << 17 | (protocol as u32) << 16 | ports.0 >> 16)
    }

    /// Its place in the cache, for this address.
    #[inline(always)]
    pub fn index(self, address: &Address) -> usize {
        let [a, b, c, d] = address.0;
        let sum = (a ^ b ^ c).wrapping_add(d).wrapping_add(self.0);
        (sum.wrapping_mul(0x61c8_8647) >> (32 - CACHED_PORTS.ilog2())) as usize
    }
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

impl Ingress {
    /// Of an `Ingress` or a frame, by its first eight bytes as a little-endian word: the MAC address in them.
    #[inline(always)]
    pub fn sort_key(start: u64) -> u64 {
        start << 16 >> 16
    }
}

/// A peer on one of our links, and its part of the ports of the shared NAT sources.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct PortOwner {
    /// Its MAC address, then ours.
    pub macs: [u8; 12],
    pub ifindex: u32,
    /// The first port and their number, in IPv4 and in IPv6.
    pub ports: [[u16; 2]; 2],
    pub vlan: u16,
    pub padding: [u16; 3],
}

/// Everything that leads from a frame to its service. It is replaced whole.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct VipMap {
    /// Odd, and chosen so that no address lies more than `MAX_PROBES` entries from its start.
    pub multiplier: u64,
    pub slot_key: HashKey,
    pub ingresses: [Ingress; FIRST_INGRESSES],
    pub entries: [VipEntry; VIP_ENTRIES],
    pub pages: [Page; PAGES],
    /// Layout version 1 has pages here, and in place of the next, that it never uses.
    pub port_owners: [PortOwner; MAX_PEERS],
    /// Their values are indexes of `entries`, plus one.
    pub prefix_nodes: [Node; PREFIX_NODES],
    pub prefix_roots: Roots,
    /// Why an address that no entry has may be ours. `VipEntry::NAT_SOURCE` while NAT is on, since in mode `nat` a reply is
    /// for its client's address; and `VipEntry::GUARDED` if there are wide prefixes.
    pub other_roles: u64,
    /// Each in the low bytes of a little-endian word, until the first zero.
    pub peer_macs: [u64; MAX_PEERS],
    /// The side of `Guards` that goes with these VIPs, so that one store switches both.
    pub guard_side: u64,
    /// With the four above, it fills a page that layout version 1 never uses.
    pub padding: [u64; 61 - MAX_PEERS],
    /// By falling `Ingress::sort_key`, so the empty ones come last. Layout version 1 leaves this empty, as it does the cache.
    pub more_ingresses: [Ingress; MORE_INGRESSES],
    /// Any entry may be empty. Layout version 1 has pages here that it never uses, and so leaves them all empty.
    pub cached_ports: [CachedPort; CACHED_PORTS],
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
    pub fn entry_index(&self, version: u8, address: &Address) -> Option<usize> {
        let first = first_probe(self.multiplier, address);
        let probes = (first..first + MAX_PROBES).map(|index| index % VIP_ENTRIES);
        let mut used = probes.take_while(|&index| self.entries[index].version != 0);
        used.find(|&index| (self.entries[index].version, self.entries[index].address) == (version, *address))
    }

    /// That of the address, or else of the longest wide prefix that has it.
    pub fn entry(&self, version: u8, address: &Address) -> Option<&VipEntry> {
        let root = self.prefix_roots[usize::from(version == 6)];
        let wide = || usize::from(self.prefix_nodes[..].search(root, address, MAX_DEPTH)).checked_sub(1);
        self.entries.get(self.entry_index(version, address).or_else(wide)?)
    }

    pub fn service(&self, entry: &VipEntry, protocol: Protocol, port: u16) -> Option<ServiceId> {
        let page = |number: u16| &self.pages[usize::from(number) % PAGES];
        let leaf = page(entry.pages[protocol as usize])[usize::from(port >> 8)];
        ServiceId::new(page(leaf)[usize::from(port & 0xff)])
    }
}

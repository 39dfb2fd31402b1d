//! Finds a packet's service: by address in a hash table, then by port in a two-level table.

use bytemuck::{Pod, Zeroable};

use crate::flow::{Address, HashKey, Protocol};
use crate::service::ServiceId;

/// VIPs in all services together. Each needs at most four port pages.
pub const MAX_VIPS: usize = 4000;
/// Cells in the address table.
pub const CELLS: usize = 1 << 14;
/// Cells that a search may try.
pub const MAX_PROBES: usize = 16;
/// Port pages. Page 0 is all zeros, and so leads to no service.
pub const PAGES: usize = 1 << 14;
/// MAC addresses at which the balancer takes frames.
pub const MAX_DOORS: usize = 32;

/// Indexed by a port's high byte it holds page numbers; by the low byte, service ids.
pub type Page = [u16; 256];

/// An address that the data path takes packets for.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Cell {
    pub address: Address,
    /// The first-level page of each protocol.
    pub pages: [u16; 2],
    /// 4 or 6; 0 in an empty cell.
    pub version: u8,
    /// 1 if this host has the address, and so answers what no service takes.
    pub is_local: u8,
    /// `Cell::VIP` and `Cell::NAT_SOURCE`.
    pub roles: u8,
    pub padding: [u8; 9],
}

impl Cell {
    pub const VIP: u8 = 1;
    /// Replies to translated flows come to it.
    pub const NAT_SOURCE: u8 = 2;
}

/// A MAC address of ours, and the interface that frames for it arrive on.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Door {
    pub mac: [u8; 6],
    /// 1 in a door that is in use.
    pub is_open: u16,
    /// 0 if several interfaces share the MAC address.
    pub ifindex: u32,
    pub mtu: u32,
}

/// Everything that leads from a frame to its service. It is replaced whole.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Catalog {
    /// Odd, and chosen so that no address lies more than `MAX_PROBES` cells from its start.
    pub multiplier: u64,
    pub slot_key: HashKey,
    pub doors: [Door; MAX_DOORS],
    pub cells: [Cell; CELLS],
    pub pages: [Page; PAGES],
}

/// The only value of the directory map.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Directory {
    /// The lowest bit says which catalog is in use. The rest are its multiplier, which a packet so has one load sooner.
    pub side: u64,
    /// Keys the flow table. Made at first start, and kept as long as the pins.
    pub secret: HashKey,
    pub catalogs: [Catalog; 2],
    /// The time until which the daemon promises to read the slow path.
    pub daemon_until: u64,
}

/// Where the search for an address starts.
#[inline(always)]
pub fn first_cell(multiplier: u64, address: &Address) -> usize {
    let [a, b, c, d] = address.0.map(u64::from);
    let high = (a | b << 32).wrapping_mul(multiplier);
    let folded = (high ^ (high >> 32)).wrapping_add(c << 32 | d);
    (folded.wrapping_mul(multiplier) >> (64 - CELLS.ilog2())) as usize
}

impl Catalog {
    #[inline(always)]
    pub fn cell(&self, version: u8, address: &Address) -> Option<&Cell> {
        self.cell_by(self.multiplier, version, address)
    }

    #[inline(always)]
    pub fn cell_by(&self, multiplier: u64, version: u8, address: &Address) -> Option<&Cell> {
        let first = first_cell(multiplier, address);
        for step in 0..MAX_PROBES {
            let cell = &self.cells[(first + step) % CELLS];
            if cell.version == 0 {
                break;
            }
            if cell.version == version && cell.address.is(address) {
                return Some(cell);
            }
        }
        None
    }

    #[inline(always)]
    pub fn service(&self, cell: &Cell, protocol: Protocol, port: u16) -> Option<ServiceId> {
        let page = |number: u16| &self.pages[usize::from(number) % PAGES];
        let leaf = page(cell.pages[protocol as usize & 1])[usize::from(port >> 8)];
        ServiceId::new(page(leaf)[usize::from(port & 0xff)])
    }
}

//! Finds a packet's service.

use lb_common::directory::{Catalog, Cell, Directory};
use lb_common::flow::Flow;
use lb_common::service::ServiceId;

use crate::ip::IpFamily;

use crate::nat;
use crate::shared::read_once;

/// The address that a packet is for.
pub struct Vip {
    pub directory: &'static Directory,
    pub catalog: &'static Catalog,
    cell: &'static Cell,
}

impl Vip {
    #[inline(always)]
    pub fn find<Ip: IpFamily>(directory: &'static Directory, header: &Ip::Header) -> Option<Self> {
        let side = read_once(&directory.side);
        let catalog = &directory.catalogs[side as usize & 1];
        catalog.cell_by(side | 1, Ip::VERSION, &Ip::destination(header)).map(|cell| Self {
            directory,
            catalog,
            cell,
        })
    }

    #[inline(always)]
    pub fn service(&self, flow: &Flow) -> Option<ServiceId> {
        self.catalog.service(self.cell, flow.protocol, flow.ports.service())
    }

    #[inline(always)]
    pub fn is_nat_source(&self) -> bool {
        nat::is_on() && self.cell.roles & Cell::NAT_SOURCE != 0
    }

    #[inline(always)]
    pub fn roles(&self) -> Roles {
        Roles(u32::from(self.cell.roles) | u32::from(self.cell.is_local) << 8)
    }
}

/// What an address is to this host.
#[derive(Clone, Copy)]
pub struct Roles(u32);

impl Roles {
    #[inline(always)]
    pub fn is_nat_source(self) -> bool {
        self.0 as u8 & Cell::NAT_SOURCE != 0
    }

    /// Whether the address is the host's own, and what is not a reply must pass untouched.
    #[inline(always)]
    pub fn is_only_a_nat_source(self) -> bool {
        self.0 as u8 == Cell::NAT_SOURCE
    }

    #[inline(always)]
    pub fn is_local(self) -> bool {
        self.0 >> 8 != 0
    }
}

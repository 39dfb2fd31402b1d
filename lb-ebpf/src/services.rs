//! Finds a packet's service.

use lb_common::counters::DropReason;
use lb_common::directory::{Catalog, Cell, Directory};
use lb_common::flow::Flow;
use lb_common::service::ServiceId;

use crate::ip::IpFamily;
use crate::verdict::{Outcome, Verdict};
use crate::{maps, nat};

/// The address that a packet is for.
pub struct Vip {
    pub directory: &'static Directory,
    pub catalog: &'static Catalog,
    cell: &'static Cell,
}

impl Vip {
    #[inline(always)]
    pub fn find<Ip: IpFamily>(directory: &'static Directory, header: &Ip::Header) -> Option<Self> {
        let catalog = maps::catalog(directory);
        catalog.cell(Ip::VERSION, &Ip::destination(header)).map(|cell| Self { directory, catalog, cell })
    }

    #[inline(always)]
    pub fn service(&self, flow: &Flow) -> Option<ServiceId> {
        self.catalog.service(self.cell, flow.protocol, flow.ports.service())
    }

    #[inline(always)]
    pub fn is_nat_source(&self) -> bool {
        nat::is_on() && self.cell.roles & Cell::NAT_SOURCE != 0
    }

    /// Whether the address is the host's own, and what is not a reply must pass untouched.
    #[inline(always)]
    pub fn is_only_a_nat_source(&self) -> bool {
        self.cell.roles == Cell::NAT_SOURCE
    }

    #[inline(always)]
    pub fn is_local(&self) -> bool {
        self.cell.is_local != 0
    }

    /// A host that lacks the address would route the packet back out.
    #[inline(always)]
    pub fn unserved(&self) -> Outcome {
        if self.is_local() { Ok(Verdict::PASS) } else { Err(DropReason::NoService) }
    }
}

//! The addresses and ports that NAT sends from.

use lb_common::counters::DropReason;
use lb_common::flow::Address;
use lb_common::nat::Sources;
use lb_common::symbol::Symbol;

use crate::bpf::hint::opaque;
use crate::bpf::link::Array;
use crate::bpf::pointer::{Ptr, field};

#[inline(always)]
fn of_family(is_ipv4: bool) -> Result<Ptr<Sources>, DropReason> {
    Array::<Sources, { Symbol::NatSources.mark() }>::get((!is_ipv4).into())
}

#[inline(always)]
fn is_taken(sources: Ptr<Sources>, port: u16) -> bool {
    field!(sources, taken).at(opaque(usize::from(port) / 64)).load() >> (port % 64) & 1 != 0
}

/// Whether no node gives this port to a flow.
#[inline(always)]
pub fn is_left_to_host(is_ipv4: bool, port: u16) -> Result<bool, DropReason> {
    Ok(is_taken(of_family(is_ipv4)?, port))
}

/// All pairs of an address and a port in one family, each with a number.
pub struct SourcePool {
    sources: Ptr<Sources>,
    /// The address to send from if none is configured.
    fallback: Address,
    addresses: u64,
    ports: u64,
}

impl SourcePool {
    /// With `is_fixed` it has only the fallback address.
    #[inline(always)]
    pub fn new(is_ipv4: bool, fallback: Address, is_fixed: bool) -> Result<Self, DropReason> {
        let sources = of_family(is_ipv4)?;
        // A branch would double the cases that the verifier follows.
        let addresses = u64::from(field!(sources, count).load()) * opaque((!is_fixed).into()) as u64;
        let ports = field!(sources, port_count).load().into();
        Ok(Self { sources, fallback, addresses, ports })
    }

    #[inline(always)]
    pub fn len(&self) -> u64 {
        self.addresses.max(1) * self.ports
    }

    /// None if the host uses that port.
    #[inline(always)]
    pub fn get(&self, number: u64) -> Option<(Address, u16)> {
        let port =
            field!(self.sources, first_port).load().wrapping_add(number.checked_rem(self.ports)? as u16);
        if is_taken(self.sources, port) {
            return None;
        }
        let address = if self.addresses == 0 {
            self.fallback
        } else {
            field!(self.sources, addresses).at(opaque(number.checked_div(self.ports)? as usize)).address()
        };
        Some((address, port))
    }
}

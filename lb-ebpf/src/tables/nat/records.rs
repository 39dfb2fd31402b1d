//! The records.

use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::flow::{Address, Flow, Ports};
use lb_common::nat::{ReclaimRank, Record, RecordCount, RecordState, Side};
use lb_common::path::VLAN_IDENTITY;
use lb_common::symbol::Symbol;

use crate::bpf::hint::{barrier, opaque};
use crate::bpf::link::{Array, linked, linked_u32};
use crate::bpf::pointer::{Ptr, field};
use crate::packet::ethernet::Link;
use crate::packet::translate::Endpoints;
use crate::tables::backends;

#[inline(always)]
pub fn count() -> RecordCount {
    RecordCount(linked_u32::<{ Symbol::NatRecordCount.mark() }>())
}

/// Whether a record may lie elsewhere than at its home.
#[inline(always)]
pub fn may_displace() -> bool {
    linked::<{ Symbol::NatMayDisplace.mark() }>() != 0
}

/// As a function of its own, it leaves the verifier one case to go on with.
#[inline(never)]
pub fn rank_of(state: RecordState, now: Time) -> ReclaimRank {
    ReclaimRank::of(state, now)
}

/// How a packet leaves.
#[derive(Clone, Copy)]
pub struct NextHop {
    pub link: Link,
    pub ifindex: u32,
    pub mtu: u32,
}

/// A record, with the state that it had when it was opened here. Another flow may take it at any time, so what is read
/// from it counts only if it `is_unchanged` afterwards.
#[derive(Clone, Copy)]
pub struct NatRecord {
    record: Ptr<Record>,
    pub number: u32,
    pub state: RecordState,
}

impl NatRecord {
    #[inline(always)]
    pub fn open(number: u32) -> Result<Self, DropReason> {
        let record = Array::<Record, { Symbol::NatRecords.mark() }>::get(number)?;
        let state = field!(record, state).load();
        barrier();
        Ok(Self { record, number, state })
    }

    /// The home of the record whose reply has this hash.
    #[inline(always)]
    pub fn home(hash: u64) -> Result<Self, DropReason> {
        Self::open(count().pick(hash))
    }

    /// With the state that it has now. None if its flow has ended, or another has taken it.
    #[inline(always)]
    pub fn reread(self) -> Option<Self> {
        barrier();
        let state = field!(self.record, state).load();
        if state.is_in_use() && state.uses() == self.state.uses() {
            Some(Self { state, ..self })
        } else {
            None
        }
    }

    #[inline(always)]
    pub fn is_unchanged(self) -> bool {
        self.reread().is_some()
    }

    /// None if the state has changed since it was read.
    #[inline(always)]
    pub fn set_state(self, state: RecordState) -> Option<Self> {
        let before = field!(self.record, state).compare_exchange(self.state, state);
        if before == self.state { Some(Self { state, ..self }) } else { None }
    }

    /// False if the state has changed since it was read.
    #[inline(always)]
    pub fn free(self) -> bool {
        self.set_state(self.state.freed()).is_some()
    }

    /// Frees a record that this packet has just opened. A reply on another CPU may be changing its state.
    #[inline(always)]
    pub fn withdraw(self) {
        for _ in 0..opaque(4) {
            if self.reread().is_none_or(Self::free) {
                break;
            }
        }
    }

    #[inline(always)]
    pub fn client(self) -> Address {
        field!(self.record, translation.client).address()
    }

    #[inline(always)]
    pub fn vip(self) -> Address {
        field!(self.record, translation.vip).address()
    }

    #[inline(always)]
    pub fn source(self) -> Address {
        field!(self.record, translation.source).address()
    }

    /// The ports of a reply.
    #[inline(always)]
    fn reply_ports(self) -> Ports {
        let translation = field!(self.record, translation);
        Ports::new(field!(translation, backend_port).read(), field!(translation, source_port).read())
    }

    /// Whether it is in use for this flow of a client.
    #[inline(always)]
    pub fn is_of(self, flow: &Flow) -> bool {
        self.state.is_in_use()
            && self.state.0.protocol() == flow.protocol
            && field!(self.record, translation.ports).read() == flow.ports
            && self.client().is(&flow.client)
            && self.vip().is(&flow.vip)
    }

    /// Whether it is in use for the flow that this reply answers.
    #[inline(always)]
    pub fn takes(self, reply: &Flow) -> bool {
        self.state.is_in_use()
            && self.state.0.protocol() == reply.protocol
            && self.reply_ports() == reply.ports
            && self.source().is(&reply.vip)
            && backends::address(self.state.0.backend()).is(&reply.client)
    }

    /// Writes a record that has been claimed.
    #[inline(always)]
    pub fn fill(self, flow: &Flow, reply: &Flow) {
        let translation = field!(self.record, translation);
        field!(translation, client).set_address(&flow.client);
        field!(translation, vip).set_address(&flow.vip);
        field!(translation, source).set_address(&reply.vip);
        field!(translation, ports).write(flow.ports);
        field!(translation, source_port).write(reply.ports.service());
        field!(translation, backend_port).write(reply.ports.client());
    }

    /// What a packet from this side is translated to.
    #[inline(always)]
    pub fn endpoints(self, side: Side) -> Endpoints {
        if side == Side::Client {
            let destination = backends::address(self.state.0.backend());
            Endpoints { source: self.source(), destination, ports: self.reply_ports().reversed() }
        } else {
            let ports = field!(self.record, translation.ports).read().reversed();
            Endpoints { source: self.vip(), destination: self.client(), ports }
        }
    }

    /// Where a packet from this side goes.
    #[inline(always)]
    pub fn next_hop(self, side: Side) -> NextHop {
        if side == Side::Client {
            let path = backends::path(self.state.0.backend());
            NextHop {
                link: Link::of_path(path),
                ifindex: field!(path, ifindex).read(),
                mtu: field!(path, mtu).read(),
            }
        } else {
            let back = field!(self.record, return_path);
            let link = Link::new(field!(back, macs), field!(back, vlan).read());
            NextHop { link, ifindex: field!(back, ifindex).read(), mtu: field!(back, mtu).read().into() }
        }
    }

    #[inline(always)]
    pub fn set_return_path(self, hop: &NextHop) {
        let back = field!(self.record, return_path);
        hop.link.store(field!(back, macs));
        field!(back, vlan).write(hop.link.vlan & VLAN_IDENTITY);
        field!(back, mtu).write(hop.mtu as u16);
        field!(back, ifindex).write(hop.ifindex);
    }

    /// The client's next sequence number, as the backend last acknowledged it.
    #[inline(always)]
    pub fn expected(self) -> Ptr<u32> {
        field!(self.record, expected)
    }
}

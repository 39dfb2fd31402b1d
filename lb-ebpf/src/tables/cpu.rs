//! This CPU's counters and rate limits.

use lb_common::backend::BackendId;
use lb_common::changes::{Change, Kind};
use lb_common::clock::{Moment, Time};
use lb_common::counters::DropReason;
use lb_common::quic;
use lb_common::rate::{REPLY_LIMIT, SPLIT_LIMIT, SYN_LIMIT};
use lb_common::rules::FlowEvent;
use lb_common::symbol::Symbol;
use lb_common::tracking::EntryIndex;

use super::changes;
use super::queue::Queue;
use crate::bpf::helpers;
use crate::bpf::hint::cold_path;
use crate::bpf::link::Array;
use crate::bpf::pointer::{Ptr, field};

type Cpus = Array<lb_common::cpu::Cpu, { Symbol::Cpus.mark() }>;

#[derive(Clone, Copy)]
pub struct Cpu(Ptr<lb_common::cpu::Cpu>);

impl Cpu {
    #[inline(always)]
    pub fn current() -> Result<Self, DropReason> {
        Cpus::get(helpers::cpu_number()).map(Self)
    }

    #[inline(always)]
    pub fn is_tracing(self) -> bool {
        field!(self.0, is_tracing).load() != 0
    }

    /// Tells flow sync of an entry of this backend that has changed, if it wants to know.
    #[inline(always)]
    pub fn report(self, kind: Kind, index: u32, backend: BackendId) {
        if field!(self.0, is_syncing).load() != 0 {
            cold_path();
            changes::push(field!(self.0, changes), Change::new(kind, index), backend);
        }
    }

    /// Counts and reports a flow that a packet with this event has just given an entry.
    #[inline(always)]
    pub fn note_opened(self, index: EntryIndex, backend: BackendId, event: FlowEvent) {
        self.count_flow(backend, event);
        self.report(if event.may_open() { Kind::Flow } else { Kind::TakenOver }, index.0, backend);
    }

    #[inline(always)]
    pub fn queue(self) -> Queue {
        Queue::new(field!(self.0, queue))
    }

    #[inline(always)]
    pub fn context_room(self) -> Ptr<lb_common::cpu::ContextRoom> {
        field!(self.0, context)
    }

    /// Whether SYNs come too fast for the flow table to take one now.
    #[inline(always)]
    pub fn is_flooded(self, now: Moment) -> bool {
        field!(self.0, syns).load().is_spent(now)
    }

    /// The opposite of `is_flooded`, and counts the SYN.
    #[inline(always)]
    pub fn admits_syn(self, now: Moment) -> bool {
        field!(self.0, syns).update(|syns| syns.admits(now, SYN_LIMIT))
    }

    #[inline(always)]
    pub fn admits_reply(self, now: Time) -> bool {
        field!(self.0, replies).update(|replies| replies.spend(now, REPLY_LIMIT))
    }

    #[inline(always)]
    pub fn admits_split(self, now: Time) -> bool {
        field!(self.0, splits).update(|splits| splits.spend(now, SPLIT_LIMIT))
    }

    #[inline(always)]
    pub fn count_packet(self, backend: BackendId, len: u32) {
        let traffic = field!(self.0, traffic).at(backend.index());
        field!(traffic, packets).add(1);
        field!(traffic, bytes).add(len.into());
    }

    /// Counts the flow whose first packet had this event.
    #[inline(always)]
    pub fn count_flow(self, backend: BackendId, event: FlowEvent) {
        if event.counts_as_flow() {
            field!(field!(self.0, traffic).at(backend.index()), new_flows).add(1);
        }
    }

    #[inline(always)]
    pub fn count_untracked(self, backend: BackendId) {
        field!(self.0, counters.untracked).add(1);
        field!(field!(self.0, traffic).at(backend.index()), untracked).add(1);
    }

    #[inline(always)]
    pub fn count_skipped_syn(self, backend: BackendId) {
        field!(self.0, counters.skipped_syns).add(1);
        field!(field!(self.0, traffic).at(backend.index()), untracked).add(1);
    }

    /// The silent NAT connections that new flows have pushed out, less the handshakes that have finished since.
    #[inline(always)]
    pub fn nat_debt(self) -> Ptr<u64> {
        field!(self.0, nat_debt)
    }

    #[inline(always)]
    pub fn count_quic(self, count: quic::Count) {
        if let Some(counter) = field!(self.0, quic).get(count as usize) {
            counter.add(1);
        }
    }

    #[inline(always)]
    pub fn count_drop(self, reason: usize) {
        if let Some(drops) = field!(self.0, counters.drops).get(reason) {
            drops.add(1);
        }
    }
}

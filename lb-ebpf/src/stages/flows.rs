//! Picks a packet's backend by the flow table, else by the lookup table, and records the packet at once.
//!
//! It takes SYNs, packets in mixed slots or for backends that are down, those of services with `max_load`, and all that
//! `Shapes` has parsed.

use lb_common::backend::BackendId;
use lb_common::bucket::{Client, FlowHash};
use lb_common::counters::DropReason;
use lb_common::entry::State;
use lb_common::flow::{Flow, FlowHasher};
use lb_common::rules::{Arrival, FlowDecision, FlowEvent};
use lb_common::service::{Service, ServiceId};
use lb_common::stage::Stage;
use lb_common::table::{Owner, Slot};
use lb_common::tracking::{self, Activity, Entries, Found, Timing, Tracked};

use crate::context::{Context, Outcome, Step};
use crate::packet::ip::Fragment;
use crate::packet::parse::Kind;
use crate::tables::cpu::Cpu;
use crate::tables::flows::FlowTable;
use crate::tables::{backends, clock, fragments, loads, services, slots};

type Picked = Result<BackendId, DropReason>;

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let packet = &context.packet;
    if context.roles.get().is_only_a_nat_source() {
        return Ok(Step::PASS);
    }
    let mut next = Stage::Forward;
    let picked = if packet.fragment() == Fragment::LATER {
        fragments::recall(&packet.datagram())
    } else if let Some(id) = context.service() {
        let (service, flow) = (services::get(id), packet.flow());
        let hash = FlowTable::hash(&flow);
        FlowTable::prefetch_for(&hash, packet.event());
        let slot = services::slot_key().slot(&flow, service.by_client());
        // This packet must not overtake the earlier ones of its flow.
        if cpu.queue().may_hold(hash.bits()) {
            return Ok(context.flush_before(Step::next(Stage::Flows)));
        }
        context.slot.set(slot);
        if service.has_second_chance() {
            next = Stage::SecondChance;
        }
        let lookup =
            Lookup { id, service, flow, hash, slot, owner: slots::owner(service, slot).map(Owner::backend) };
        if packet.kind() == Kind::ERROR { lookup.peek() } else { lookup.decide(cpu, packet.event()) }
    } else {
        Err(DropReason::NoService)
    };
    if packet.fragment() == Fragment::FIRST {
        fragments::remember(&packet.datagram(), picked);
    }
    match picked {
        Ok(backend) => {
            context.backend.set(backend);
            Ok(Step::next(next))
        }
        // A host that lacks the address would route the packet back out.
        Err(DropReason::NoService) if context.roles.get().is_local() => Ok(Step::PASS),
        Err(DropReason::FlowReset) => Ok(context.refuse(DropReason::FlowReset)),
        Err(reason) => Err(reason),
    }
}

/// A flow, and what the lookup table says of it.
struct Lookup {
    id: ServiceId,
    service: Service,
    flow: Flow,
    hash: FlowHash,
    slot: Slot,
    owner: Picked,
}

impl Lookup {
    /// Whether the packet may go by an entry that has its tag. A flow that shares another's tag by chance must go to its
    /// slot's owner, as it does on the fast path. The client costs a cache miss, so it is read only if that matters.
    #[inline(always)]
    fn may_follow(&self, found: Found) -> bool {
        self.owner == Ok(found.entry.backend()) || FlowTable.belongs_to(found.index, &Client::of(&self.flow))
    }

    /// The backend of a flow that an ICMP error is about. It changes no entry, as anyone can send such an error.
    #[inline(always)]
    fn peek(&self) -> Picked {
        if self.service.tracked()
            && let Some(found) = FlowTable.find(&self.hash)
            && backends::get(found.entry.backend()).serves(self.id)
            && self.may_follow(found)
        {
            return Ok(found.entry.backend());
        }
        self.owner
    }

    #[inline(always)]
    fn decide(&self, cpu: Cpu, event: FlowEvent) -> Picked {
        if !self.service.tracked() {
            if event == FlowEvent::OPEN {
                cpu.count_flow(self.owner?, event);
            }
            return self.owner;
        }
        let moment = clock::moment();
        let arrival = Arrival { id: self.id, service: self.service, event, now: moment.time() };
        let is_flood = event == FlowEvent::OPEN && !cpu.admits_syn(moment) && !self.service.is_bounded();
        let found = FlowTable.find(&self.hash);
        if let Some(found) = found {
            if self.may_follow(found)
                && let Some(picked) = self.follow(&arrival, found)
            {
                return picked;
            }
        } else if is_flood {
            // With no older entry in the way, the SYN's ACK will go to the owner too.
            let owner = self.owner?;
            cpu.count_skipped_syn();
            return Ok(owner);
        }
        self.open(cpu, &arrival, found)
    }

    #[inline(always)]
    fn activity(&self, arrival: &Arrival, backend: BackendId) -> Activity {
        let idle_timeout = self.service.idle_timeout(self.flow.protocol);
        Activity { time: arrival.now, idle_timeout, backend, event: arrival.event }
    }

    /// None if the packet starts a new flow.
    #[inline(always)]
    fn follow(&self, arrival: &Arrival, found: Found) -> Option<Picked> {
        let (entry, backend) = (found.entry, found.entry.backend());
        // A stray SYN must not make an established flow evictable.
        let is_harmless_syn = arrival.event == FlowEvent::OPEN
            && entry.state() == State::Established
            && self.owner == Ok(backend);
        let word = backends::get(backend);
        match arrival.decide(entry, word) {
            FlowDecision::Reset => {
                FlowTable.update(found, entry.with(State::Closing, arrival.now));
                Some(Err(DropReason::FlowReset))
            }
            FlowDecision::Repick if !is_harmless_syn => None,
            _ => {
                let timing = Timing { now: arrival.now, is_late: false, close_timeout: word.close_timeout() };
                FlowTable.update(found, self.activity(arrival, backend).applied_to(entry, timing)?);
                Some(Ok(backend))
            }
        }
    }

    #[inline(always)]
    fn open(&self, cpu: Cpu, arrival: &Arrival, found: Option<Found>) -> Picked {
        let owner = self.owner?;
        // A TCP flow that is past its SYN began on another node, or untracked, and so with the slot's owner.
        let backend = if arrival.event.may_open() {
            loads::pick(self.id, self.service, self.slot, owner)
        } else {
            owner
        };
        let (client, activity) = (Client::of(&self.flow), self.activity(arrival, backend));
        Ok(match tracking::open(&FlowTable, &self.hash, found, &client, activity, arrival.now) {
            Tracked::Known(backend) => backend,
            Tracked::Opened => {
                loads::count(self.id, self.service, backend);
                cpu.count_flow(backend, arrival.event);
                backend
            }
            Tracked::Untracked => {
                cpu.count_untracked();
                owner
            }
        })
    }
}

//! Picks a packet's backend by the flow table, else by the lookup table, and records the packet at once.
//!
//! It takes SYNs, packets in mixed slots or for backends that are down, those of services with `max_load`, all that
//! `Shapes` has parsed, and all that `ByEntry` leaves. It hands a new flow on to `Pick` if its service picks.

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

use crate::bpf::frame::Frame;
use crate::context::{Context, Outcome, Step};
use crate::delivery::{self, Picked};
use crate::packet::ip::Fragment;
use crate::packet::parse::Kind;
use crate::tables::cpu::Cpu;
use crate::tables::flows::{FlowTable, Reporting};
use crate::tables::{backends, clock, fragments, loads, services, slots};

#[inline(always)]
pub fn run(frame: &Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let packet = &context.packet;
    if context.roles.get().is_only_a_nat_source() {
        return Ok(Step::PASS);
    }
    if let Some(guard) = context.guard() {
        return Ok(guard);
    }
    let (service, mut next) = (services::get_or_blank(context.service()), Step::next(Stage::Forward));
    let picked = if packet.fragment() == Fragment::LATER {
        fragments::recall(&packet.datagram())
    } else if let Some(id) = context.service() {
        if service.has_peers() && services::is_from_peer(frame) {
            return Ok(Step::next(Stage::FromPeer));
        }
        let has_no_flows = service.per_packet() || service.by_quic_id() && !service.tracked();
        if has_no_flows && packet.kind() == Kind::FLOW {
            return Ok(context.pick(service, false));
        }
        let flow = packet.flow();
        let hash = FlowTable::hash(&flow);
        FlowTable::prefetch_for(&hash, packet.event());
        let slot = services::slot_key().slot(&flow, service.by_client());
        // This packet must not overtake the earlier ones of its flow.
        if cpu.queue().may_hold(hash.bits()) {
            return Ok(context.flush_before(Step::next(Stage::Flows)));
        }
        context.slot.set(slot);
        if service.has_second_chance() {
            next = Step::next(Stage::SecondChance);
        }
        let lookup =
            Lookup { id, service, flow, hash, slot, owner: slots::owner(service, slot).map(Owner::backend) };
        if packet.kind() == Kind::ERROR {
            lookup.peek()
        } else {
            lookup.decide(cpu, packet.event(), &mut next)
        }
    } else {
        Err(DropReason::NoService)
    };
    if [Stage::Pick, Stage::QuicPick, Stage::Rate].into_iter().any(|stage| next == Step::next(stage)) {
        return Ok(next);
    }
    delivery::deliver(context, service, picked, next)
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

    /// A service that picks may need another `next` stage than the one that sends.
    #[inline(always)]
    fn decide(&self, cpu: Cpu, event: FlowEvent, next: &mut Step) -> Picked {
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
        if let Some(found) = found
            && self.may_follow(found)
            && let Some(picked) = self.follow(cpu, &arrival, found, next)
        {
            return picked;
        }
        if event.may_open() && Context::of(cpu).must_charge(self.service) {
            *next = Step::next(Stage::Rate);
            return self.owner;
        }
        // With no older entry in the way, the SYN's ACK will go to the owner too.
        let skips_table = is_flood && found.is_none();
        if self.service.picks() && event.may_open() {
            *next = Context::of(cpu).pick(self.service, skips_table);
            return self.owner;
        }
        if skips_table {
            return self.owner.inspect(|&owner| cpu.count_skipped_syn(owner));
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
    fn follow(&self, cpu: Cpu, arrival: &Arrival, found: Found, next: &mut Step) -> Option<Picked> {
        let (entry, backend) = (found.entry, found.entry.backend());
        let word = backends::get(backend);
        // A stray SYN must not move an established flow, or make it evictable, if its backend could be picked again.
        let is_harmless_syn = arrival.event == FlowEvent::OPEN
            && entry.state() == State::Established
            && (self.owner == Ok(backend) || word.keeps_clients_of(self.id));
        match arrival.decide(entry, word) {
            FlowDecision::Reset => {
                FlowTable.update(found, entry.with(State::Closing, arrival.now));
                Some(Err(DropReason::FlowReset))
            }
            FlowDecision::Repick if !is_harmless_syn => None,
            _ if self.service.by_quic_id() && entry.state() == State::Established => {
                *next = Step::next(Stage::QuicFollow);
                Some(Ok(backend))
            }
            _ => {
                let timing = Timing { now: arrival.now, is_late: false, close_timeout: word.close_timeout() };
                let updated = self.activity(arrival, backend).applied_to(entry, timing)?;
                Reporting(cpu).update(found, updated);
                if self.service.picks() {
                    loads::follow(entry, updated);
                    if entry.state() == State::HalfOpen && updated.state() == State::Established {
                        *next = Step::next(if self.service.by_quic_id() {
                            Stage::QuicFollow
                        } else {
                            Stage::Confirm
                        });
                    }
                }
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
            Tracked::Opened(index) => {
                if arrival.event.counts_as_flow() {
                    loads::count(self.id, self.service, backend);
                }
                cpu.note_opened(index, backend, arrival.event);
                backend
            }
            Tracked::Untracked => {
                cpu.count_untracked(owner);
                owner
            }
        })
    }
}

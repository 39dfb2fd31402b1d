//! Finds a packet's record, and notes in it what the packet says of its flow. A packet that is not NAT's goes to `Flows`.

use lb_common::backend::BackendId;
use lb_common::bucket::FlowHash;
use lb_common::changes;
use lb_common::counters::DropReason;
use lb_common::entry::{Entry, State};
use lb_common::flow::{Flow, FlowHasher, Protocol};
use lb_common::nat::{Side, is_plausible_reset};
use lb_common::rules::{Arrival, FlowDecision, FlowEvent};
use lb_common::service::Service;
use lb_common::stage::Stage;
use lb_common::table::Owner;
use lb_common::tcp::{ACK, RST};

use crate::bpf::frame::Frame;
use crate::bpf::hint::cold_path;
use crate::context::{Context, Outcome, Step};
use crate::delivery;
use crate::packet::parse::Kind;
use crate::packet::transport::Segment;
use crate::tables::cpu::Cpu;
use crate::tables::nat::records::NatRecord;
use crate::tables::nat::{acks, fragments, index};
use crate::tables::{backends, clock, loads, services, slots};

#[inline(always)]
pub fn run(frame: &Frame, cpu: Cpu) -> Step {
    let context = Context::of(cpu);
    let flow = context.packet.flow();
    let hash = index::hash(&flow);
    if context.roles.get().is_nat_source()
        && let Some(record) = find_for_reply(&flow, &hash)
    {
        return accept(frame, cpu, record, Side::Backend);
    }
    let (Some(id), service) = (context.service(), services::get_or_blank(context.service())) else {
        return Step::next(if context.roles.get().is_shared_source() {
            Stage::NatRelay
        } else {
            Stage::Flows
        });
    };
    if !service.translates() {
        return Step::next(Stage::Flows);
    }
    if let Some(guard) = context.guard() {
        return guard;
    }
    if service.per_packet() {
        return open_or_refuse(context, service);
    }
    let Some(record) = index::find(&hash, |record| record.is_of(&flow)) else {
        return open_or_refuse(context, service);
    };
    let (entry, now) = (record.state.0, clock::now());
    let (backend, event) = (backends::get(entry.backend()), context.packet.event());
    if context.packet.kind() == Kind::ERROR {
        return if backend.serves(id) {
            accept(frame, cpu, record, Side::Client)
        } else {
            open_or_refuse(context, service)
        };
    }
    let decision = Arrival { id, service, event, now }.decide(entry, backend);
    if decision != FlowDecision::Stay {
        cold_path();
        // A stray SYN must not end a connection, nor a repeated one lose its port, if the backend would be picked again.
        let keeps_record =
            event == FlowEvent::OPEN && (record.state.may_go_on() || record.state.is_restarting());
        let owner =
            if backend.keeps_clients_of(id) { Ok(entry.backend()) } else { owner_of(context, service) };
        match owner {
            Err(reason) if keeps_record => return Step::of(delivery::turn_away(context, service, reason)),
            Ok(owner) if keeps_record && owner == entry.backend() => {}
            _ if decision == FlowDecision::Reset => {
                record.set_state(record.state.abandoned(now));
                return context.refuse(DropReason::FlowReset);
            }
            _ => {
                give_up(record, service);
                return open_or_refuse(context, service);
            }
        }
    }
    let step = accept(frame, cpu, record, Side::Client);
    if service.by_quic_id() && (step == Step::next(Stage::NatRewrite) || step == Step::next(Stage::Confirm)) {
        context.backend.set(entry.backend());
        return Step::next(Stage::QuicFollow);
    }
    step
}

/// For a datagram that has just had its backend picked, with `affinity = "packet"`.
#[inline(always)]
pub fn run_per_packet(frame: &Frame, cpu: Cpu) -> Step {
    let context = Context::of(cpu);
    let (flow, backend) = (context.packet.flow(), context.backend.get());
    let is_its_own = |record: NatRecord| record.is_of(&flow) && record.state.0.backend() == backend;
    match index::find(&index::hash_with(&flow, backend), is_its_own) {
        Some(record) if !record.state.0.is_overdue(clock::now()) => {
            return accept(frame, cpu, record, Side::Client);
        }
        Some(record) => give_up(record, services::get_or_blank(context.service())),
        None => {}
    }
    Step::next(Stage::NatAllocate)
}

/// For the record of a client that starts afresh. In mode `nat` the new flow has the same port, which needs no hold.
#[inline(always)]
fn give_up(record: NatRecord, service: Service) {
    let state = record.state;
    record.set_state(if service.keeps_client() { state.freed() } else { state.abandoned(clock::now()) });
}

/// For a datagram's later fragment.
#[inline(always)]
pub fn run_fragment(cpu: Cpu) -> Step {
    let context = Context::of(cpu);
    let Some((record, side)) = fragments::recall(&context.packet.datagram()) else {
        return Step::next(Stage::Flows);
    };
    context.nat.set_record(record, side);
    Step::next(Stage::NatRewrite)
}

#[inline(always)]
fn find_for_reply(reply: &Flow, hash: &FlowHash) -> Option<NatRecord> {
    let home = NatRecord::home(hash.bits()).ok()?;
    let record = if home.takes(reply) { home } else { index::find(hash, |record| record.takes(reply))? };
    let has_ended = reply.protocol == Protocol::Udp && record.state.0.is_overdue(clock::now());
    if has_ended || backends::get(record.state.0.backend()).service().is_none() { None } else { Some(record) }
}

#[inline(always)]
fn owner_of(context: &Context, service: Service) -> Result<BackendId, DropReason> {
    let slot = services::slot_key().slot(&context.packet.flow(), service.by_client());
    slots::owner(service, slot).map(Owner::backend)
}

/// For a client's packet that has no record to go by.
#[inline(always)]
fn open_or_refuse(context: &Context, service: Service) -> Step {
    if context.packet.kind() == Kind::ERROR || !context.packet.event().may_open() {
        return context.refuse(DropReason::NatUnknownFlow);
    }
    context.nat.search.begin();
    if context.must_charge(service) {
        Step::next(Stage::Rate)
    } else if service.picks() {
        context.pick(service, false)
    } else if service.table().is_none() {
        Step::of(delivery::turn_away(context, service, DropReason::NoBackend))
    } else {
        Step::next(Stage::NatAllocate)
    }
}

#[inline(always)]
fn accept(frame: &Frame, cpu: Cpu, record: NatRecord, side: Side) -> Step {
    let context = Context::of(cpu);
    context.nat.set_record(record, side);
    // Anyone can send an ICMP error, so it changes no record.
    if context.packet.kind() == Kind::ERROR {
        return Step::next(Stage::NatRewriteError);
    }
    advance(cpu, record, side, Segment::read(frame, context.packet.transport()))
        .unwrap_or_else(|reason| context.refuse(reason))
}

/// Fails if the record went to another flow just now, or for a backend whose flows are reset.
#[inline(always)]
fn advance(cpu: Cpu, record: NatRecord, side: Side, segment: Segment) -> Outcome {
    const REWRITE: Step = Step::next(Stage::NatRewrite);
    let backend = backends::get(record.state.0.backend());
    let service = services::get(backend.service().ok_or(DropReason::NatUnknownFlow)?);
    if side == Side::Client && service.may_reset() && segment.flags & (ACK | RST) == ACK {
        acks::note(record.number, record.state, segment.acknowledged);
    }
    if side == Side::Backend {
        if backend.resets() && record.state.0.protocol() == Protocol::Tcp {
            return Err(DropReason::FlowReset);
        }
        if segment.flags & ACK != 0 {
            record.expected().store(segment.acknowledged);
        }
    } else if segment.flags & RST != 0
        && record.state.0.protocol() == Protocol::Tcp
        && record.state.has_replied()
        && !is_plausible_reset(segment.sequence, record.expected().load())
    {
        return Ok(REWRITE);
    }
    let now = clock::now();
    // The other direction, on another CPU, may get in between.
    for _ in 0..2 {
        let record = record.reread().ok_or(DropReason::NatUnknownFlow)?;
        let next = record.state.after(side, segment.flags, service, now);
        if next == record.state {
            break;
        }
        if record.set_state(next).is_some() {
            if next.progress() != record.state.progress() {
                cold_path();
                cpu.report(changes::Kind::Nat, record.number, next.0.backend());
                return Ok(note_change(cpu, service, record.state.0, next.0));
            }
            break;
        }
    }
    Ok(REWRITE)
}

/// For a flow that may have been established, closed or opened again. Returns what comes next.
#[inline(always)]
fn note_change(cpu: Cpu, service: Service, old: Entry, new: Entry) -> Step {
    let has_finished_handshake = old.state() == State::HalfOpen && new.state() == State::Established;
    if has_finished_handshake {
        cpu.nat_debt().store(cpu.nat_debt().load().saturating_sub(1));
    }
    if service.picks() {
        loads::follow(old, new);
        if has_finished_handshake {
            Context::of(cpu).backend.set(new.backend());
            return Step::next(Stage::Confirm);
        }
    }
    Step::next(Stage::NatRewrite)
}

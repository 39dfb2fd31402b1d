//! Finds a packet's record, and notes in it what the packet says of its flow. A packet that is not NAT's goes to `Flows`.

use lb_common::backend::BackendId;
use lb_common::bucket::FlowHash;
use lb_common::counters::DropReason;
use lb_common::flow::{Flow, FlowHasher, Protocol};
use lb_common::nat::{Side, is_plausible_reset};
use lb_common::rules::{Arrival, FlowDecision, FlowEvent};
use lb_common::service::Service;
use lb_common::stage::Stage;
use lb_common::table::Owner;
use lb_common::tcp::{ACK, RST};

use crate::bpf::frame::Frame;
use crate::bpf::hint::cold_path;
use crate::context::{Context, Step};
use crate::packet::parse::Kind;
use crate::packet::transport::Segment;
use crate::tables::cpu::Cpu;
use crate::tables::nat::records::NatRecord;
use crate::tables::nat::{acks, fragments, index};
use crate::tables::{backends, clock, services, slots};

#[inline(always)]
pub fn run(frame: &Frame, cpu: Cpu) -> Step {
    let context = Context::of(cpu);
    let flow = context.packet.flow();
    let hash = index::hash(&flow);
    if context.roles.get().is_nat_source()
        && let Some(record) = find_for_reply(&flow, &hash)
    {
        return accept(frame, context, record, Side::Backend);
    }
    let (Some(id), service) = (context.service(), services::get_or_blank(context.service())) else {
        return Step::next(Stage::Flows);
    };
    if !service.translates() {
        return Step::next(Stage::Flows);
    }
    let Some(record) = index::find(&hash, |record| record.is_of(&flow)) else {
        return open_or_refuse(context);
    };
    let (entry, now) = (record.state.0, clock::now());
    let (backend, event) = (backends::get(entry.backend()), context.packet.event());
    if context.packet.kind() == Kind::ERROR {
        return if backend.serves(id) {
            accept(frame, context, record, Side::Client)
        } else {
            open_or_refuse(context)
        };
    }
    let decision = Arrival { id, service, event, now }.decide(entry, backend);
    if decision != FlowDecision::Stay {
        cold_path();
        // A stray SYN must not end a connection, nor a repeated one lose its port, if the backend would be picked again.
        let keeps_record =
            event == FlowEvent::OPEN && (record.state.may_go_on() || record.state.is_restarting());
        match owner_of(context, service) {
            Err(reason) if keeps_record => return Step::of(Err(reason)),
            Ok(owner) if keeps_record && owner == entry.backend() => {}
            _ => {
                record.set_state(record.state.abandoned(now));
                let is_reset = decision == FlowDecision::Reset;
                return if is_reset {
                    context.refuse(DropReason::FlowReset)
                } else {
                    open_or_refuse(context)
                };
            }
        }
    }
    accept(frame, context, record, Side::Client)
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
fn open_or_refuse(context: &Context) -> Step {
    if context.packet.kind() == Kind::ERROR || !context.packet.event().may_open() {
        return context.refuse(DropReason::NatUnknownFlow);
    }
    context.nat.search.begin();
    Step::next(Stage::NatAllocate)
}

#[inline(always)]
fn accept(frame: &Frame, context: &Context, record: NatRecord, side: Side) -> Step {
    context.nat.set_record(record, side);
    // Anyone can send an ICMP error, so it changes no record.
    if context.packet.kind() == Kind::ERROR {
        return Step::next(Stage::NatRewriteError);
    }
    match advance(record, side, Segment::read(frame, context.packet.transport())) {
        Ok(()) => Step::next(Stage::NatRewrite),
        Err(reason) => context.refuse(reason),
    }
}

/// Fails if the record went to another flow just now, or for a backend whose flows are reset.
#[inline(always)]
fn advance(record: NatRecord, side: Side, segment: Segment) -> Result<(), DropReason> {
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
        return Ok(());
    }
    let now = clock::now();
    // The other direction, on another CPU, may get in between.
    for _ in 0..2 {
        let record = record.reread().ok_or(DropReason::NatUnknownFlow)?;
        let next = record.state.after(side, segment.flags, service, now);
        if next == record.state || record.set_state(next).is_some() {
            break;
        }
    }
    Ok(())
}

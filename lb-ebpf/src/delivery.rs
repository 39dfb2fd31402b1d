//! How the stages that choose a packet's backend end. It may use `context`, `tables` and `packet`.

use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::service::Service;
use lb_common::stage::Stage;

use crate::context::{Context, Outcome, Step};
use crate::packet::ip::Fragment;
use crate::packet::parse::Kind;
use crate::tables::cpu::Cpu;
use crate::tables::fragments;

pub type Picked = Result<BackendId, DropReason>;

/// The stage that sends a packet of this service, once it has its backend or its NAT record.
#[inline(always)]
pub fn sender(service: Service) -> Step {
    Step::next(if service.translates() {
        Stage::NatRewrite
    } else if service.has_second_chance() {
        Stage::SecondChance
    } else {
        Stage::Forward
    })
}

/// Goes on with `next` if the packet has a backend. A datagram's later fragments will follow it.
#[inline(always)]
pub fn deliver(context: &Context, service: Service, picked: Picked, next: Step) -> Outcome {
    if context.packet.fragment() == Fragment::FIRST {
        fragments::remember(&context.packet.datagram(), picked);
    }
    match picked {
        Ok(backend) => {
            context.backend.set(backend);
            Ok(next)
        }
        Err(DropReason::NoService) if context.roles.get().drops_unmatched() => {
            let is_rejected = context.roles.get().rejects_unmatched() && context.packet.kind() == Kind::FLOW;
            if is_rejected { Ok(context.refuse(DropReason::Unmatched)) } else { Err(DropReason::Unmatched) }
        }
        // A host that lacks the address would route the packet back out.
        Err(DropReason::NoService) if context.roles.get().is_local() => Ok(Step::PASS),
        Err(DropReason::FlowReset) => Ok(context.refuse(DropReason::FlowReset)),
        Err(DropReason::NoBackend) => turn_away(context, service, DropReason::NoBackend),
        Err(reason) => Err(reason),
    }
}

/// Goes on with a new flow whose backend has been picked.
#[inline(always)]
pub fn open(cpu: Cpu, service: Service, backend: BackendId) -> Outcome {
    let context = Context::of(cpu);
    context.backend.set(backend);
    if service.translates() {
        return Ok(Step::next(if service.per_packet() { Stage::NatPerPacket } else { Stage::NatAllocate }));
    }
    if context.is_flood.get() != 0 {
        cpu.count_skipped_syn(backend);
    } else if service.tracked() && !service.per_packet() {
        return Ok(Step::next(Stage::Place));
    }
    deliver(context, service, Ok(backend), sender(service))
}

/// For a packet that no backend can take. Only a flow's first packet is rejected: a connection that the flow table lacks
/// survives if its packets are just dropped until the pool is back.
#[inline(always)]
pub fn turn_away(context: &Context, service: Service, reason: DropReason) -> Outcome {
    let is_rejected =
        service.rejects() && context.packet.kind() == Kind::FLOW && context.packet.event().may_open();
    if is_rejected { Ok(context.refuse(reason)) } else { Err(reason) }
}

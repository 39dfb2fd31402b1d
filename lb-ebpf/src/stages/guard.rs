//! Holds a parsed packet against the lists, and charges a new flow to its client.
//!
//! `Flows` and `Nat` send a packet here while its roles say that either is due, and then get it back.

use lb_common::counters::DropReason;
use lb_common::rules::FlowEvent;
use lb_common::stage::Stage;

use crate::bpf::frame::Frame;
use crate::context::{Context, Outcome, Step};
use crate::delivery;
use crate::packet::parse::Kind;
use crate::tables::cpu::Cpu;
use crate::tables::guards::{self, Rules};
use crate::tables::services;

#[inline(always)]
pub fn admit(frame: &Frame, cpu: Cpu) -> Outcome {
    let (context, rules) = (Context::of(cpu), Rules::current());
    let packet = &context.packet;
    let (client, is_ipv4, is_error) = (packet.flow().client, packet.is_ipv4(), packet.kind() == Kind::ERROR);
    // A peer ends each check of this host with a reset.
    let ends_check =
        packet.event() == FlowEvent::RESET && packet.kind() == Kind::FLOW && services::is_from_peer(frame);
    if ends_check || context.service().is_none() && context.roles.get().is_own() {
        return Ok(go_on(context, false));
    }
    if rules.denies(&client, is_ipv4) || is_error && rules.denies(&packet.source(), is_ipv4) {
        return Err(DropReason::Denied);
    }
    let Some(id) = context.service() else { return Ok(go_on(context, false)) };
    if let Err(reason) = rules.admit(id, &client, is_ipv4) {
        return refuse(context, reason);
    }
    // A router on the way to a client need not be a client itself.
    if is_error && rules.admit(id, &packet.source(), is_ipv4) == Err(DropReason::DeniedByService) {
        return Err(DropReason::DeniedByService);
    }
    Ok(go_on(context, packet.kind() == Kind::FLOW && rules.rate(id).is_some()))
}

#[inline(always)]
pub fn charge(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    if let Some(id) = context.service()
        && let Some(rate) = Rules::current().rate(id)
        && !guards::charge(id, &context.packet.flow().client, context.packet.is_ipv4(), rate)
    {
        return refuse(context, DropReason::RateLimited);
    }
    Ok(go_on(context, false))
}

/// A datagram's later fragments get the same reason.
#[inline(always)]
fn refuse(context: &Context, reason: DropReason) -> Outcome {
    delivery::deliver(context, services::get_or_blank(None), Err(reason), Step::PASS)
}

#[inline(always)]
fn go_on(context: &Context, is_rated: bool) -> Step {
    context.roles.set(context.roles.get().admitted(is_rated));
    Step::next(if services::get_or_blank(context.service()).translates() { Stage::Nat } else { Stage::Flows })
}

//! Picks a new flow's backend: the one that its client is remembered with, or else by the service's policy.

use lb_common::backend::BackendId;
use lb_common::clock::{Seconds, Time};
use lb_common::counters::DropReason;
use lb_common::entry::{LINGER, State};
use lb_common::flow::{FlowHasher, Protocol};
use lb_common::pick::Method;
use lb_common::service::{Service, ServiceId};
use lb_common::stage::Stage;
use lb_common::table::Owner;

use super::scan::scan;
use crate::context::{Context, Outcome, Step};
use crate::delivery::{self, Picked};
use crate::tables::cpu::Cpu;
use crate::tables::persistence::ClientPlace;
use crate::tables::picks::{Policy, Remembered};
use crate::tables::{clock, services, slots};

/// For a client that is remembered, and for a flow that its slot's owner takes. The others go on to `by_policy`.
#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let id = context.service().ok_or(DropReason::NoService)?;
    let (service, flow, now) = (services::get(id), context.packet.flow(), clock::now());
    context.slot.set(services::slot_key().slot(&flow, service.by_client()));

    if let Some(Remembered { key, span, .. }) = persistence(context, id, service) {
        let place = ClientPlace::of(key, now);
        if let Some(backend) = place.backend(id, now) {
            let state = if flow.protocol == Protocol::Tcp { State::HalfOpen } else { State::Established };
            place.renew(key.entry(backend, state, now, span), now);
            context.is_flood.set(0);
            return delivery::open(cpu, service, backend);
        }
    }
    let (policy, owner) = (Policy::of(id), slots::owner(service, context.slot.get()).map(Owner::backend));
    let has_room = |owner| policy.method() == Method::HASH && policy.load_with_room(owner).is_some();
    // A SYN that makes no entry must go where its ACK will.
    if context.is_flood.get() != 0 || policy.len() == 0 || owner.is_ok_and(has_room) {
        return settle(cpu, id, owner, now);
    }
    Ok(Step::next(Stage::Scan))
}

#[inline(always)]
pub fn by_policy(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let id = context.service().ok_or(DropReason::NoService)?;
    let (backend, now) = (scan(id, context.slot.get()), clock::now());
    let picked = if backend == BackendId::NONE {
        // Only the daemon takes silent flows off the counts, so without it they would stay full.
        let is_full = |owner| services::has_daemon(now) && Policy::of(id).is_at_limit(owner);
        let owner = slots::owner(services::get(id), context.slot.get()).map(Owner::backend);
        if owner.is_ok_and(is_full) { Err(DropReason::BackendsFull) } else { owner }
    } else {
        Ok(BackendId::from_low_bits(backend.index() as u64))
    };
    settle(cpu, id, picked, now)
}

/// With the span for which this flow has it remembered. A TCP client gets its whole timeout only once its handshake
/// has finished.
#[inline(always)]
fn persistence(context: &Context, id: ServiceId, service: Service) -> Option<Remembered> {
    let flow = context.packet.flow();
    let client = Policy::of(id).persistence(&flow.client, context.packet.is_ipv4())?;
    let span = if flow.protocol == Protocol::Tcp {
        LINGER.min(client.span)
    } else {
        Seconds(service.idle_timeout(Protocol::Udp).0 + client.span.0)
    };
    Some(Remembered { span, ..client })
}

/// Remembers a new client's backend, and goes on with its flow.
#[inline(always)]
fn settle(cpu: Cpu, id: ServiceId, picked: Picked, now: Time) -> Outcome {
    let (context, service) = (Context::of(cpu), services::get(id));
    let mut backend = match picked {
        Ok(backend) => backend,
        Err(reason) => return delivery::turn_away(context, service, reason),
    };
    if context.is_flood.get() == 0
        && let Some(Remembered { key, digest, span }) = persistence(context, id, service)
    {
        let place = ClientPlace::of(key, now);
        // Another CPU may have remembered the client meanwhile.
        backend = match place.backend(id, now) {
            Some(remembered) => remembered,
            None => place.remember(key.entry(backend, State::HalfOpen, now, span), digest, now),
        };
    }
    delivery::open(cpu, service, backend)
}

//! Picks a new flow's backend: the one that its client is remembered with, or else by the service's policy.

use lb_common::backend::BackendId;
use lb_common::clock::Seconds;
use lb_common::counters::DropReason;
use lb_common::entry::{LINGER, State};
use lb_common::flow::{FlowHasher, Protocol};
use lb_common::pick::{MAX_SCANNED, Method};
use lb_common::service::{Service, ServiceId};
use lb_common::stage::Stage;
use lb_common::table::{Owner, Slot};

use crate::bpf::hint::opaque;
use crate::bpf::pointer::field;
use crate::context::{Context, Outcome, Step};
use crate::delivery::{self, Picked};
use crate::tables::cpu::Cpu;
use crate::tables::persistence::Place;
use crate::tables::picks::Policy;
use crate::tables::{clock, services, slots};

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let id = context.service().ok_or(DropReason::NoService)?;
    let (service, flow, now) = (services::get(id), context.packet.flow(), clock::now());
    context.slot.set(services::slot_key().slot(&flow, service.by_client()));

    let Some((key, timeout)) = Policy::of(id).persistence(&flow.client, context.packet.is_ipv4()) else {
        return match choose(cpu, id, service) {
            Ok(backend) => go_on(cpu, service, backend),
            Err(reason) => delivery::turn_away(context, service, reason),
        };
    };
    // A TCP client is remembered for its whole timeout once its handshake has finished.
    let (state_on_return, span) = if flow.protocol == Protocol::Tcp {
        (State::HalfOpen, LINGER.min(timeout))
    } else {
        (State::Established, Seconds(service.idle_timeout(Protocol::Udp).0 + timeout.0))
    };
    let place = Place::of(key, now);
    if let Some(backend) = place.backend(id, now) {
        place.renew(key.entry(backend, state_on_return, now, span), now);
        context.is_flood.set(0);
        return go_on(cpu, service, backend);
    }
    match choose(cpu, id, service) {
        Ok(backend) if context.is_flood.get() != 0 => go_on(cpu, service, backend),
        Ok(backend) => {
            go_on(cpu, service, place.remember(key.entry(backend, State::HalfOpen, now, span), now))
        }
        Err(reason) => delivery::turn_away(context, service, reason),
    }
}

#[inline(always)]
fn go_on(cpu: Cpu, service: Service, backend: BackendId) -> Outcome {
    let context = Context::of(cpu);
    context.backend.set(backend);
    if service.translates() {
        return Ok(Step::next(if service.per_packet() { Stage::NatPerPacket } else { Stage::NatAllocate }));
    }
    if context.is_flood.get() != 0 {
        cpu.count_skipped_syn(backend);
    } else if !service.per_packet() {
        return Ok(Step::next(Stage::Place));
    }
    delivery::deliver(context, service, Ok(backend), delivery::sender(service))
}

#[inline(always)]
fn choose(cpu: Cpu, id: ServiceId, service: Service) -> Picked {
    let (context, policy) = (Context::of(cpu), Policy::of(id));
    let owner = || slots::owner(service, context.slot.get()).map(Owner::backend);
    // A SYN that makes no entry must go where its ACK will.
    if context.is_flood.get() != 0 || policy.len() == 0 {
        return owner();
    }
    if policy.method() == Method::HASH && policy.load_with_room(owner()?).is_some() {
        return owner();
    }
    let backend = scan(id, context.slot.get());
    if backend != BackendId::NONE {
        return Ok(BackendId::from_low_bits(backend.index() as u64));
    }
    // Only the daemon takes silent flows off the counts, so without it they would stay full.
    let owner = owner()?;
    let is_full = services::has_daemon(clock::now()) && policy.is_at_limit(owner);
    if is_full { Err(DropReason::BackendsFull) } else { Ok(owner) }
}

/// The policy's choice among the candidates with room, or `BackendId::NONE`. As a function of its own, it leaves the
/// verifier one case to go on with.
#[inline(never)]
fn scan(id: ServiceId, slot: Slot) -> BackendId {
    let policy = Policy::of(id);
    let start = match policy.method() {
        Method::ROUND_ROBIN => policy.index_of_turn(policy.take_turns(1)),
        // Equal loads take turns, and so do the parts of a pool that is too large for one scan.
        Method::LEAST_FLOWS => return least_loaded(id, policy.take_turns(1) as u32),
        Method::FIRST => 0,
        _ => slot.index() as u32,
    };
    first_with_room(id, start)
}

#[inline(never)]
fn first_with_room(id: ServiceId, start: u32) -> BackendId {
    let policy = Policy::of(id);
    for step in 0..opaque(MAX_SCANNED as usize) as u32 {
        let Some((backend, _)) = candidate(policy, start, step) else { break };
        if policy.load_with_room(backend).is_some() {
            // Or the backend after a full one would get its turns too.
            if step != 0 && policy.has_equal_weights() {
                policy.take_turns(step);
            }
            return backend;
        }
    }
    BackendId::NONE
}

#[inline(never)]
fn least_loaded(id: ServiceId, start: u32) -> BackendId {
    let (policy, mut best, mut least) = (Policy::of(id), BackendId::NONE, u64::MAX);
    for step in 0..opaque(MAX_SCANNED as usize) as u32 {
        let Some((backend, weight)) = candidate(policy, start, step) else { break };
        let Some(flows) = policy.load_with_room(backend) else { continue };
        let load = (flows << 32) / u64::from(weight | u32::from(weight == 0));
        if load < least {
            (best, least) = (backend, load);
        }
    }
    best
}

/// The backend so many steps after `start`, with its weight. None once the list has been gone through.
#[inline(always)]
fn candidate(policy: Policy, start: u32, step: u32) -> Option<(BackendId, u32)> {
    let len = opaque(policy.len() as usize) as u32;
    if step >= len {
        return None;
    }
    let candidate = policy.candidate((start % len + step) % len);
    Some((field!(candidate, backend).read(), field!(candidate, weight).read()))
}

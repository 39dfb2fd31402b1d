//! Remembers the client of a flow that has just been established, for the service's whole persistence.

use lb_common::counters::DropReason;
use lb_common::entry::State;

use crate::context::{Context, Outcome};
use crate::delivery;
use crate::tables::cpu::Cpu;
use crate::tables::persistence::ClientPlace;
use crate::tables::picks::{Policy, Remembered};
use crate::tables::{backends, clock, services};

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (id, backend) = (context.service().ok_or(DropReason::NoService)?, context.backend.get());
    if let Some(Remembered { key, digest, span }) =
        Policy::of(id).persistence(&context.packet.flow().client, context.packet.is_ipv4())
    {
        let now = clock::now();
        let (place, entry) = (ClientPlace::of(key, now), key.entry(backend, State::Established, now, span));
        if place.backend(id, now).is_some() {
            place.renew(entry, now);
        } else if backends::get(backend).keeps_clients_of(id) {
            place.remember(entry, digest, now);
        }
    }
    Ok(delivery::sender(services::get(id)))
}

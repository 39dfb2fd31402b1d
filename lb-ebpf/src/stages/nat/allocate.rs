//! Picks a backend, a source address and a port for a new flow.

use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::flow::{Flow, FlowHasher, Ports, mix};
use lb_common::nat::{TRIES, TRIES_FOR_A_HOME};
use lb_common::path::{Encap, entropy};
use lb_common::stage::Stage;

use crate::bpf::hint::opaque;
use crate::bpf::pointer::field;
use crate::context::{Context, Outcome, Step};
use crate::tables::cpu::Cpu;
use crate::tables::nat::index;
use crate::tables::nat::records::{self, NatRecord};
use crate::tables::nat::sources::SourcePool;
use crate::tables::{backends, clock, loads, services, slots};

/// The verifier follows each turn of a loop anew, so the stage tries this many ports and then calls itself. All tries then
/// take 9 of a packet's 33 tail calls.
const TRIES_AT_A_TIME: u32 = TRIES / 8;

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (flow, id) = (context.packet.flow(), context.service().ok_or(DropReason::NoService)?);
    let service = services::get(id);
    let slot = services::slot_key().slot(&flow, service.by_client());
    let backend = loads::pick(id, service, slot, slots::owner(service, slot)?.backend());
    context.backend.set(backend);
    let path = backends::path(backend);
    if field!(path, encap).read() != Encap::NAT {
        return Err(DropReason::NoNextHop);
    }
    let backend_port = match field!(path, port).read() {
        0 => flow.ports.service(),
        port => port,
    };
    let (pool, now) = (SourcePool::new(context.packet.is_ipv4(), field!(path, source))?, clock::now());
    let seed = u64::from(entropy(&flow)) | now.bits() << 32;
    // A pool that the tries can cover is tried in full.
    let is_small = pool.len() <= TRIES.into();

    let first = context.nat.tries.get();
    for step in 0..opaque(TRIES_AT_A_TIME as usize) as u32 {
        let tries = first + step;
        if tries >= TRIES {
            return Err(DropReason::NatFull);
        }
        let random =
            if is_small { (mix(seed) >> 32) + u64::from(tries) } else { mix(seed ^ u64::from(tries) << 56) };
        let Some((source, port)) = random.checked_rem(pool.len()).and_then(|number| pool.get(number)) else {
            continue;
        };
        let (client, ports) = (field!(path, destination).address(), Ports::new(backend_port, port));
        let reply = Flow { client, vip: source, ports, protocol: flow.protocol };
        let may_displace = records::may_displace() && (is_small || tries >= TRIES_FOR_A_HOME);
        if looks_usable(&reply, may_displace, now)? {
            context.nat.set_reply(&reply);
            context.nat.tries.set(tries + 1);
            return Ok(Step::next(Stage::NatInsert));
        }
    }
    context.nat.tries.set(first + TRIES_AT_A_TIME);
    Ok(Step::next(Stage::NatAllocate))
}

/// Whether no other flow seems to have this port to this backend. `NatInsert` makes sure.
#[inline(always)]
fn looks_usable(reply: &Flow, may_displace: bool, now: Time) -> Result<bool, DropReason> {
    let hash = index::hash(reply);
    let home = NatRecord::home(hash.bits())?;
    if !home.state.is_free(now) && (!may_displace || home.takes(reply)) {
        return Ok(false);
    }
    Ok(index::first_hint(&hash).is_none_or(|other| other.state.is_free(now) || !other.takes(reply)))
}

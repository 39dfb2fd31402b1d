//! Stores the record of a new flow whose backend, source address and port are fixed.

use lb_common::bucket::FlowHash;
use lb_common::changes::Kind;
use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::flow::{Flow, split_mix};
use lb_common::nat::{Side, TRIES};
use lb_common::stage::Stage;

use crate::bpf::hint::opaque;
use crate::context::{Context, Outcome, Step};
use crate::tables::cpu::Cpu;
use crate::tables::nat::index;
use crate::tables::nat::records::{self, NatRecord};
use crate::tables::{clock, loads, services};

/// How often a flow starts again after losing a port or an entry. Each time takes up to two of a packet's 33 tail calls.
const MAX_RACES: u32 = 4;

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (id, backend) = (context.service().ok_or(DropReason::NoService)?, context.backend.get());
    let (protocol, service, now) = (context.packet.event().protocol(), services::get(id), clock::now());
    let reply_hash = index::hash(&context.nat.reply(protocol));

    let Ok(claimed) = NatRecord::open(claim(reply_hash.bits(), now)) else {
        context.nat.search.is_table_full.set(1);
        return ask_for_another_port(context);
    };
    // Before replies can find the record, so that it takes none of a flow that has the port already.
    if has_rival(claimed, &context.nat.reply(protocol), &reply_hash, now) {
        claimed.free();
        return ask_for_another_port(context);
    }
    claimed.fill(&context.packet.flow(), &context.nat.reply(protocol));
    let record = claimed
        .set_state(claimed.state.opened(backend, protocol, service, now))
        .ok_or(DropReason::NatFull)?;

    let is_at_home = record.number == records::count().pick(reply_hash.bits());
    if !is_at_home && !index::insert(&reply_hash, Side::Backend, record, now, |_| false) {
        record.withdraw();
        return make_room(context, reply_hash.bits(), now);
    }
    // And again now that they can. Of two CPUs that store the same port, at least one then sees the other's record.
    if has_rival(record, &context.nat.reply(protocol), &reply_hash, now) {
        record.withdraw();
        return ask_for_another_port(context);
    }
    let flow = context.packet.flow();
    let hash = if service.per_packet() { index::hash_with(&flow, backend) } else { index::hash(&flow) };
    if !index::insert(&hash, Side::Client, record, now, |earlier| earlier.is_of(&flow)) {
        record.withdraw();
        return make_room(context, hash.bits(), now);
    }
    loads::count(id, service, backend);
    cpu.count_flow(backend, context.packet.event());
    cpu.report(Kind::NatOpened, record.number, backend);
    context.nat.set_record(record, Side::Client);
    Ok(Step::next(Stage::NatRewrite))
}

/// Claims the record's home, or else any free place. Returns its number, or one that no record has.
#[inline(never)]
fn claim(mut hash: u64, now: Time) -> u32 {
    for _ in 0..opaque(if records::may_displace() { TRIES as usize } else { 1 }) {
        let Ok(record) = NatRecord::home(hash) else { break };
        if record.state.is_free(now) && record.set_state(record.state.claimed()).is_some() {
            return record.number;
        }
        hash = split_mix(hash, 0);
    }
    u32::MAX
}

/// Whether another flow has the same port to the same backend. The record of one that has ended is freed here, so that
/// a late packet of its client cannot bring it back.
#[inline(always)]
fn has_rival(record: NatRecord, reply: &Flow, hash: &FlowHash, now: Time) -> bool {
    let is_rival = |other: NatRecord| {
        other.number != record.number && other.takes(reply) && !(other.state.is_free(now) && other.free())
    };
    NatRecord::home(hash.bits()).is_ok_and(is_rival) || index::find(hash, is_rival).is_some()
}

/// For a flow that finds no entry of the index free.
#[inline(always)]
fn make_room(context: &Context, hash: u64, now: Time) -> Outcome {
    if index::make_room(hash, now) == 0 { Err(DropReason::NatFull) } else { retry(context, Stage::NatInsert) }
}

#[inline(always)]
fn ask_for_another_port(context: &Context) -> Outcome {
    retry(context, Stage::NatAllocate)
}

#[inline(always)]
fn retry(context: &Context, stage: Stage) -> Outcome {
    let races = context.nat.search.races.get();
    context.nat.search.races.set(races + 1);
    if races < MAX_RACES { Ok(Step::next(stage)) } else { Err(DropReason::NatFull) }
}

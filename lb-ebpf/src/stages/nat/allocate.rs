//! Picks a backend, a source address and a port for a new flow. If no port or record is free, it reclaims one.

use lb_common::clock::Time;
use lb_common::counters::DropReason;
use lb_common::flow::{Flow, FlowHasher, Ports, Protocol, mix};
use lb_common::nat::{MAX_DEBT, ReclaimRank, TRIES, TRIES_FOR_A_HOME};
use lb_common::path::{Encap, Path, entropy};
use lb_common::stage::Stage;

use crate::bpf::hint::opaque;
use crate::bpf::pointer::{Ptr, field};
use crate::context::{Context, Outcome, PortSearch, Step};
use crate::tables::cpu::Cpu;
use crate::tables::nat::index;
use crate::tables::nat::records::{self, NatRecord, rank_of};
use crate::tables::nat::sources::SourcePool;
use crate::tables::{backends, clock, loads, services, slots};

/// The verifier follows each turn of a loop anew, so the stage tries this many ports and then calls itself. All tries then
/// take 9 of a packet's 33 tail calls.
const TRIES_AT_A_TIME: u32 = TRIES / 8;
/// Handshakes in the way of more tries than this show a flood.
const FLOOD: u32 = TRIES / 8;
const _: () = assert!(ReclaimRank::BITS + TRIES.ilog2() <= u32::BITS);

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (flow, id) = (context.packet.flow(), context.service().ok_or(DropReason::NoService)?);
    let service = services::get(id);
    if !service.picks() {
        let slot = services::slot_key().slot(&flow, service.by_client());
        context.backend.set(loads::pick(id, service, slot, slots::owner(service, slot)?.backend()));
    }
    let path = backends::path(context.backend.get());
    if field!(path, encap).read() != Encap::NAT {
        return Err(DropReason::NoNextHop);
    }
    let backend_port = match field!(path, port).read() {
        0 => flow.ports.service(),
        port => port,
    };
    let source = if service.keeps_client() { flow.client } else { field!(path, source).address() };
    let (pool, now) =
        (SourcePool::new(context.packet.is_ipv4(), source, service.keeps_client())?, clock::now());
    let seed = u64::from(entropy(&flow)) | now.bits() << 32;
    let search = &context.nat.search;
    let candidates = Candidates { search, pool, path, backend_port, protocol: flow.protocol, seed };

    let first = search.tries.get();
    // The client keeps its port, unless it uses that for another flow to the same backend. The pool is empty during a resize.
    if first == 0 && service.keeps_client() && candidates.pool.len() != 0 {
        let (client, ports) =
            (field!(path, destination).address(), Ports::new(backend_port, flow.ports.client()));
        context.nat.set_reply(&Flow { client, vip: source, ports, protocol: flow.protocol });
        search.tries.set(1);
        return Ok(Step::next(Stage::NatInsert));
    }
    if first >= TRIES {
        context.nat.set_reply(&candidates.reclaim(cpu, now)?);
        return Ok(Step::next(Stage::NatInsert));
    }
    for step in 0..opaque(TRIES_AT_A_TIME as usize) as u32 {
        let number = first + step;
        if number >= TRIES {
            break;
        }
        let Some(reply) = candidates.reply(number) else { continue };
        let rank = rank_in_the_way(&reply, candidates.may_displace(number), now)?;
        if rank == ReclaimRank::FREE {
            context.nat.set_reply(&reply);
            search.tries.set(number + 1);
            return Ok(Step::next(Stage::NatInsert));
        }
        search.handshakes.set(search.handshakes.get() + u32::from(rank == ReclaimRank::OPENING));
        search.best.set(search.best.get().max(rank.0 * TRIES + number));
    }
    search.tries.set(first + TRIES_AT_A_TIME);
    Ok(Step::next(Stage::NatAllocate))
}

/// The sources and ports that a new flow tries, each with a number.
struct Candidates<'a> {
    search: &'a PortSearch,
    pool: SourcePool,
    path: Ptr<Path>,
    backend_port: u16,
    protocol: Protocol,
    seed: u64,
}

impl Candidates<'_> {
    /// A pool that the tries can cover is tried in full.
    #[inline(always)]
    fn is_small(&self) -> bool {
        self.pool.len() <= TRIES.into()
    }

    /// The flow as its backend would answer it. None if the host uses the port.
    #[inline(always)]
    fn reply(&self, number: u32) -> Option<Flow> {
        let (seed, number) = (self.seed, u64::from(number));
        let random = if self.is_small() { (mix(seed) >> 32) + number } else { mix(seed ^ number << 56) };
        let (source, port) = self.pool.get(random.checked_rem(self.pool.len())?)?;
        let (client, ports) = (field!(self.path, destination).address(), Ports::new(self.backend_port, port));
        Some(Flow { client, vip: source, ports, protocol: self.protocol })
    }

    #[inline(always)]
    fn may_displace(&self, number: u32) -> bool {
        records::may_displace()
            && self.search.is_table_full.get() == 0
            && (self.is_small() || number >= TRIES_FOR_A_HOME)
    }

    /// Frees what is in the way of the best try, and returns that. A flow does so only once.
    #[inline(always)]
    fn reclaim(&self, cpu: Cpu, now: Time) -> Result<Flow, DropReason> {
        let is_flood = self.search.handshakes.get() > FLOOD || cpu.nat_debt().load() >= MAX_DEBT;
        let (best, needed) = (self.search.best.replace(0), ReclaimRank::needed(is_flood));
        let (rank, number) = (ReclaimRank(best / TRIES), best % TRIES);
        if rank < needed {
            return Err(DropReason::NatFull);
        }
        cpu.nat_debt().add((rank < ReclaimRank::UNUSED).into());
        let reply = self.reply(number).ok_or(DropReason::NatFull)?;
        let take = |record: NatRecord| rank_of(record.state, now) >= needed && record.free();
        let hash = index::hash(&reply);
        let home = NatRecord::home(hash.bits())?;
        if home.state.is_in_use() && (!self.may_displace(number) || home.takes(&reply)) && !take(home) {
            return Err(DropReason::NatFull);
        }
        if index::first_hint(&hash).is_some_and(|other| other.takes(&reply) && !take(other)) {
            return Err(DropReason::NatFull);
        }
        Ok(reply)
    }
}

/// The least rank of the records that have this port to this backend, or the home that its record needs. It is only a first
/// look: `NatInsert` makes sure.
#[inline(always)]
fn rank_in_the_way(reply: &Flow, may_displace: bool, now: Time) -> Result<ReclaimRank, DropReason> {
    let hash = index::hash(reply);
    let home = NatRecord::home(hash.bits())?;
    let rank = if !may_displace || home.takes(reply) { rank_of(home.state, now) } else { ReclaimRank::FREE };
    if rank < ReclaimRank::IDLE {
        return Ok(rank);
    }
    Ok(match index::first_hint(&hash) {
        Some(other) if other.takes(reply) => rank.min(rank_of(other.state, now)),
        _ => rank,
    })
}

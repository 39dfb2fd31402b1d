//! Gives the host a packet that another balancer has forwarded, since balancing it again could send it back.
//!
//! Its flow is entered with the backend that is this host, so it stays here if this balancer takes the VIP over.

use lb_common::bucket::Client;
use lb_common::counters::DropReason;
use lb_common::tracking::{self, Activity, Entries, Timing, Tracked};

use crate::context::{Context, Outcome, Step};
use crate::delivery;
use crate::packet::parse::Kind;
use crate::tables::cpu::Cpu;
use crate::tables::flows::FlowTable;
use crate::tables::picks::Policy;
use crate::tables::{backends, clock, services};

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let id = context.service().ok_or(DropReason::NoService)?;
    let service = services::get(id);
    if !context.roles.get().is_local() {
        return Err(DropReason::NoBackend);
    }
    let Some(backend) = Policy::of(id).own_backend() else {
        context.roles.set(context.roles.get().exempt());
        return delivery::deliver(context, service, Err(DropReason::NoService), Step::PASS);
    };
    cpu.count_packet(backend, context.packet.len());
    if service.tracked() && !service.per_packet() && context.packet.kind() == Kind::FLOW {
        let (flow, event, now) = (context.packet.flow(), context.packet.event(), clock::now());
        let (hash, client) = (FlowTable::hash(&flow), Client::of(&flow));
        let activity =
            Activity { time: now, idle_timeout: service.idle_timeout(flow.protocol), backend, event };
        let timing = Timing { now, is_late: false, close_timeout: backends::get(backend).close_timeout() };
        let found = FlowTable.find(&hash);
        if let Some(found) = found
            && let Some(next) = activity.applied_to(found.entry, timing)
        {
            FlowTable.update(found, next);
        } else if !event.closes()
            && matches!(tracking::open(&FlowTable, &hash, found, &client, activity, now), Tracked::Opened(_))
        {
            // The RST that ends a peer's `syn` check opens no entry, which would hold up a drain.
            cpu.count_flow(backend, event);
        }
    }
    delivery::deliver(context, service, Ok(backend), Step::PASS)
}

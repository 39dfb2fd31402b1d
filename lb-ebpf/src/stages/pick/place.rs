//! Enters a new flow in the flow table, with the backend that `Pick` has chosen.

use lb_common::bucket::Client;
use lb_common::counters::DropReason;
use lb_common::table::Owner;
use lb_common::tracking::{self, Activity, Entries, Tracked};

use crate::context::{Context, Outcome};
use crate::delivery;
use crate::tables::cpu::Cpu;
use crate::tables::flows::FlowTable;
use crate::tables::{clock, loads, services, slots};

#[inline(always)]
pub fn run(cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let id = context.service().ok_or(DropReason::NoService)?;
    let (service, flow, backend) = (services::get(id), context.packet.flow(), context.backend.get());
    let (hash, event, now) = (FlowTable::hash(&flow), context.packet.event(), clock::now());
    let activity = Activity { time: now, idle_timeout: service.idle_timeout(flow.protocol), backend, event };
    let picked =
        match tracking::open(&FlowTable, &hash, FlowTable.find(&hash), &Client::of(&flow), activity, now) {
            Tracked::Known(backend) => Ok(backend),
            Tracked::Opened(index) => {
                loads::count(id, service, backend);
                cpu.note_opened(index, backend, event);
                Ok(backend)
            }
            Tracked::Untracked if context.is_named.get() != 0 => {
                cpu.count_untracked(backend);
                Ok(backend)
            }
            // The flow's later packets will find no entry, and go by the lookup table.
            Tracked::Untracked => slots::owner(service, context.slot.get())
                .map(Owner::backend)
                .inspect(|&it| cpu.count_untracked(it)),
        };
    delivery::deliver(context, service, picked, delivery::sender(service))
}

//! Reports packets to `lb trace`.

use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::stage::Stage;
use lb_common::trace::{Record, SNAP_LEN};

use crate::bpf::frame::Frame;
use crate::bpf::helpers;
use crate::bpf::pointer::field;
use crate::context::{Context, Outcome, Step};
use crate::tables::cpu::Cpu;
use crate::tables::{backends, clock, trace};

/// Keeps the frame before it is changed.
#[inline(always)]
pub fn capture(frame: &Frame, cpu: Cpu) -> Outcome {
    let (draft, len) = (trace::draft()?, frame.len() as u32);
    field!(draft, record.len).write(len);
    field!(draft, record.ifindex).write(frame.ingress_ifindex());
    frame.buffers().copy(0, len.min(SNAP_LEN as u32), field!(draft, frame));
    Context::of(cpu).backend.set(BackendId::NONE);
    Ok(Step::next(Stage::Shapes))
}

/// Sends the frame to the daemon with its verdict, if the filter wants it.
#[inline(always)]
pub fn report(cpu: Cpu) -> Result<(), DropReason> {
    let context = Context::of(cpu);
    let (role, client, backend) =
        (context.trace.role.get(), context.trace.client.get(), context.backend.get());
    let has_backend = backend != BackendId::NONE;
    // A later fragment and a reply name no service, but their backend does.
    let service = if has_backend { backends::get(backend).service() } else { context.service() };
    let service = service.map_or(0, |id| id.index() as u32);
    let backend = backend.index() as u32;
    if role == 0 || !trace::is_wanted(&client, service, backend) {
        return Ok(());
    }
    let (draft, rate, verdict) = (trace::draft()?, trace::rate(), context.verdict());
    let (is_allowed, is_at_limit) =
        field!(draft, rate_limit).update(|limit| (limit.spend(clock::now(), rate), limit.is_spent(rate)));
    let record = field!(draft, record);
    field!(record, nanoseconds).write(helpers::nanoseconds());
    field!(record, client).set_address(&client);
    field!(record, action).write(verdict.action());
    field!(record, reason).write(verdict.reason().map_or(0, |reason| reason as u32 + 1));
    field!(record, service).write(service);
    field!(record, backend).write(backend);
    field!(record, role).write(if is_at_limit { role | Record::AT_LIMIT } else { role });
    let is_sent = is_allowed && trace::send(draft);
    field!(record, missed).update(|missed| *missed = if is_sent { 0 } else { *missed + 1 });
    Ok(())
}

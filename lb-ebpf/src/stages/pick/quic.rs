//! Keeps a QUIC connection with its backend when its client's address or port changes.

use lb_common::backend::BackendId;
use lb_common::clock::{MAX_TIMEOUT, Seconds, Time};
use lb_common::counters::DropReason;
use lb_common::entry::State;
use lb_common::flow::{FlowHasher, Protocol};
use lb_common::quic::{Count, Datagram, Form, Header, MAX_ID_LEN, MAX_PACKETS, MIN_ID_LEN};
use lb_common::service::{Service, ServiceId};
use lb_common::stage::Stage;
use lb_common::tracking::{Entries, Found};
use network_types::udp::UdpHdr;

use crate::bpf::frame::{Buffers, Frame};
use crate::bpf::hint::opaque;
use crate::context::{Context, Outcome, Packet, Step};
use crate::delivery;
use crate::tables::cpu::Cpu;
use crate::tables::flows::FlowTable;
use crate::tables::picks::Policy;
use crate::tables::quic::{self, Lesson, Progress};
use crate::tables::{backends, clock, services, slots};

/// Each id that a flow establishes moves its entry's deadline this many seconds ahead of the usual one. While it has such a
/// *lead*, all its packets come here, since clients tend to change their id right after the handshake.
const LEAD_PER_ID: u32 = 2;
/// With this lead a flow establishes no more ids, so one flow cannot fill the table.
const MAX_LEAD: u32 = 3 * LEAD_PER_ID;

/// A datagram's payload may lie in a later buffer.
struct Payload<'frame> {
    buffers: Buffers<'frame>,
    start: u32,
    end: u32,
}

impl Datagram for Payload<'_> {
    #[inline(always)]
    fn word(&self, offset: u32) -> Option<u64> {
        let at = self.start + offset;
        if at + 8 > self.end {
            return None;
        }
        self.buffers.peek(at as usize).map(|bytes| u64::from_le_bytes(bytes.0))
    }
}

#[inline(always)]
fn parse(frame: &Frame, packet: &Packet) -> Header {
    let (start, end) = ((packet.transport() + UdpHdr::LEN) as u32, packet.offset() as u32 + packet.len());
    Header::parse(&Payload { buffers: frame.buffers(), start, end }, opaque(MAX_PACKETS))
}

/// For a packet whose flow is unknown.
#[inline(always)]
pub fn pick(frame: &Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let id = context.service().ok_or(DropReason::NoService)?;
    let (service, header) = (services::get(id), parse(frame, &context.packet));
    let is_ongoing = matches!(header.form, Form::Handshake | Form::Short);
    if is_ongoing
        && let Some(backend) = quic::by_server_id(id, &header)
            .or_else(|| Some(quic::learned(id, &header.id, clock::now())?.backend))
    {
        cpu.count_quic(Count::Routed);
        context.is_named.set(1);
        return delivery::open(cpu, service, backend);
    }
    if context.roles.get().is_rated() {
        return Ok(Step::next(Stage::Rate));
    }
    context.slot.set(services::slot_key().slot(&context.packet.flow(), false));
    if is_ongoing {
        // The connection began on another node, and so most likely with its slot's owner.
        cpu.count_quic(Count::Unknown);
        return delivery::open(cpu, service, slots::owner(service, context.slot.get())?.backend());
    }
    // An id that the client has made up may name any backend.
    if header.form == Form::Opening
        && let Some(backend) = quic::by_server_id(id, &header)
        && backends::get(backend).takes_flows_of(id)
    {
        context.is_named.set(1);
        return delivery::open(cpu, service, backend);
    }
    Ok(Step::next(Stage::Pick))
}

/// For a packet whose flow has its backend. In NAT that is every packet, and elsewhere those that `ByEntry` picks out.
#[inline(always)]
pub fn follow(frame: &Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (id, backend) = (context.service().ok_or(DropReason::NoService)?, context.backend.get());
    let (service, header, now) = (services::get(id), parse(frame, &context.packet), clock::now());
    let mut lead = if service.translates() { 0 } else { lead_of(&context.packet, service, now) };
    if matches!(header.form, Form::Handshake | Form::Short) {
        let named =
            if Policy::of(id).has_server_id(backend) { quic::by_server_id(id, &header) } else { None };
        match named {
            // The entry is left to run out, as it belongs to an earlier connection on these ports.
            Some(other) if other != backend && !service.translates() => {
                cpu.count_quic(Count::Routed);
                cpu.count_untracked(other);
                return delivery::deliver(context, service, Ok(other), delivery::sender(service));
            }
            Some(_) => {}
            None => match learn(id, backend, &header, lead <= MAX_LEAD - LEAD_PER_ID, now) {
                Progress::Established => lead += LEAD_PER_ID,
                Progress::NoRoom => cpu.count_quic(Count::Unlearned),
                Progress::Nothing => {}
            },
        }
    }
    if !service.translates() {
        prolong(
            &context.packet,
            now.after(Seconds(service.idle_timeout(Protocol::Udp).0 + lead).min(MAX_TIMEOUT)),
        );
    }
    Ok(delivery::sender(service))
}

#[inline(always)]
fn learn(id: ServiceId, backend: BackendId, header: &Header, may_establish: bool, now: Time) -> Progress {
    let (len, is_confirmed) = if header.form == Form::Handshake {
        (header.id_len, true)
    } else {
        match quic::learned(id, &header.id, now) {
            Some(known) if known.backend == backend => (known.len, true),
            // Clients change to the server's further ids as they please. Those are most likely as long as its others.
            _ => (quic::id_len_of(backend), false),
        }
    };
    if !(MIN_ID_LEN..=MAX_ID_LEN).contains(&len) {
        return Progress::Nothing;
    }
    quic::note_id_len(id, len);
    let state = if is_confirmed && may_establish { State::Established } else { State::HalfOpen };
    let span = services::get(id).idle_timeout(Protocol::Udp);
    let progress = quic::learn(id, &header.id, &Lesson { backend, len, state, span }, now);
    if header.form == Form::Handshake && progress == Progress::Established {
        quic::vote_for_id_len(backend, len);
    }
    progress
}

#[inline(always)]
fn established_entry(packet: &Packet) -> Option<Found> {
    FlowTable.find(&FlowTable::hash(&packet.flow())).filter(|found| found.entry.state() == State::Established)
}

/// In seconds.
#[inline(always)]
fn lead_of(packet: &Packet, service: Service, now: Time) -> u32 {
    let usual = now.after(service.idle_timeout(Protocol::Udp));
    let lead = established_entry(packet).map_or(0, |found| found.entry.deadline().since(usual).0);
    if lead <= MAX_LEAD { lead } else { 0 }
}

/// `Flows` leaves an established entry's deadline to this stage.
#[inline(always)]
fn prolong(packet: &Packet, deadline: Time) {
    if let Some(found) = established_entry(packet) {
        FlowTable.update(found, found.entry.with(State::Established, deadline));
    }
}

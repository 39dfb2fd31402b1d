//! The common packet, from frame to verdict: plain TCP or UDP, in a slot whose flows are all with its owner.
//!
//! It goes to that owner without a look at the flow table, and leaves a note for it. Any other packet goes to a stage.
//!
//! Two such stages are this same code in another `VARIANT`.

use lb_common::backend::{Backend, BackendId};
use lb_common::bucket::Client;
use lb_common::counters::DropReason;
use lb_common::entry::State;
use lb_common::flow::{Flow, Protocol};
use lb_common::path::Encap;
use lb_common::queue::Note;
use lb_common::quic::LONG_HEADER;
use lb_common::rules::FlowEvent;
use lb_common::service::{Service, ServiceId};
use lb_common::stage::Stage;
use lb_common::table::Slot;
use lb_common::tracking::{Activity, Entries};
use network_types::udp::UdpHdr;

use crate::bpf::frame::Frame;
use crate::bpf::helpers;
use crate::bpf::hint::{barrier, cold_path};
use crate::bpf::pointer::field;
use crate::context::{Context, Outcome, Step};
use crate::packet::ethernet::{self, DOT_1AD, DOT_1Q, UNTAGGED};
use crate::packet::ip::IpFamily;
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::Ipv6;
use crate::packet::plain::Plain;
use crate::packet::transport::{TCP, UDP};
use crate::packet::tunnel::{self, Egress};
use crate::tables::cpu::Cpu;
use crate::tables::flows::FlowTable;
use crate::tables::guards::Rules;
use crate::tables::services::{self, Destination, IngressInterface};
use crate::tables::{backends, clock, slots};

const SHAPES: Step = Step::next(Stage::Shapes);

pub const PLAIN: u8 = 0;
/// It first holds the packet against the lists, and it finds wide prefixes.
pub const GUARDED: u8 = 1;
/// For services whose flows can be with any backend. It forwards the packet of an established flow by that flow's entry.
pub const BY_ENTRY: u8 = 2;

/// For frames whose IP header starts at `OFFSET`.
#[inline(always)]
pub fn run<const OFFSET: usize, const VARIANT: u8>(frame: &mut Frame) -> Step {
    let shortest = |header_len: usize| OFFSET + header_len + UdpHdr::LEN;
    if !frame.require(shortest(Ipv4::HEADER_LEN)) {
        return SHAPES;
    }
    let ether_type = ethernet::ether_type(frame, OFFSET);
    if ether_type == Some(Ipv4::ETHER_TYPE) {
        return Step::of(balance::<Ipv4, OFFSET, VARIANT>(frame));
    }
    barrier();
    match ether_type {
        Some(Ipv6::ETHER_TYPE) if frame.require(shortest(Ipv6::HEADER_LEN)) => {
            Step::of(balance::<Ipv6, OFFSET, VARIANT>(frame))
        }
        Some(Ipv6::ETHER_TYPE) => SHAPES,
        Some(DOT_1Q | DOT_1AD) if OFFSET == UNTAGGED => Step::next(Stage::Tagged),
        _ => Step::PASS,
    }
}

/// For a packet that `run` has dropped. Looking its service up again spares all other packets from keeping it.
#[inline(always)]
pub fn service_of<const OFFSET: usize>(frame: &mut Frame) -> Option<ServiceId> {
    #[inline(always)]
    fn in_family<Ip: IpFamily, const OFFSET: usize>(frame: &Frame) -> Option<ServiceId> {
        let is_tcp = Ip::protocol_if_whole(frame.get::<Ip::Header>(OFFSET)?)? == TCP;
        let flow =
            Plain::<Ip, OFFSET>::flow_of(frame, if is_tcp { Protocol::Tcp } else { Protocol::Udp }).ok()?;
        Destination::find::<Ip, true>(&flow)?.service_id()
    }
    barrier();
    frame.reload();
    match ethernet::ether_type(frame, OFFSET)? {
        Ipv4::ETHER_TYPE => in_family::<Ipv4, OFFSET>(frame),
        Ipv6::ETHER_TYPE => in_family::<Ipv6, OFFSET>(frame),
        _ => None,
    }
}

#[inline(always)]
fn balance<Ip: IpFamily, const OFFSET: usize, const VARIANT: u8>(frame: &mut Frame) -> Outcome {
    let header = frame.get::<Ip::Header>(OFFSET).ok_or(DropReason::Truncated)?;
    // Each protocol gets a copy of the rest, in which it is a constant.
    match Ip::protocol_if_whole(header) {
        Some(TCP) if VARIANT == BY_ENTRY => follow_entry::<Ip, OFFSET>(frame, Protocol::Tcp),
        Some(UDP) if VARIANT == BY_ENTRY => follow_entry::<Ip, OFFSET>(frame, Protocol::Udp),
        Some(TCP) if VARIANT == GUARDED => guard_flow::<Ip, OFFSET>(frame, Protocol::Tcp),
        Some(UDP) if VARIANT == GUARDED => guard_flow::<Ip, OFFSET>(frame, Protocol::Udp),
        Some(TCP) => balance_flow::<Ip, OFFSET>(frame, Protocol::Tcp),
        Some(UDP) => balance_flow::<Ip, OFFSET>(frame, Protocol::Udp),
        _ => Ok(rarely(if services::may_take::<Ip>(&Ip::destination(header)) { SHAPES } else { Step::PASS })),
    }
}

#[inline(always)]
fn balance_flow<Ip: IpFamily, const OFFSET: usize>(frame: &mut Frame, protocol: Protocol) -> Outcome {
    let flow = Plain::<Ip, OFFSET>::flow_of(frame, protocol)?;
    let Some(destination) = Destination::find::<Ip, false>(&flow) else { return Ok(Step::PASS) };
    let service = destination.service();
    if !service.goes_by_owner() || !destination.roles().is_plain() {
        cold_path();
        if destination.roles().is_guarded() {
            return Ok(if OFFSET == UNTAGGED { Step::next(Stage::Guarded) } else { SHAPES });
        }
        return divert::<Ip, OFFSET>(frame, destination, service, protocol);
    }
    follow_owner::<Ip, OFFSET>(frame, destination, service, &flow)
}

#[inline(always)]
fn guard_flow<Ip: IpFamily, const OFFSET: usize>(frame: &mut Frame, protocol: Protocol) -> Outcome {
    let flow = Plain::<Ip, OFFSET>::flow_of(frame, protocol)?;
    let Some(mut destination) = Destination::find::<Ip, true>(&flow) else { return Ok(Step::PASS) };
    // What may be a backend's reply, or has no service, goes on unchecked, and comes to `Admit` if it is a client's.
    if let Some(id) = destination.service_id().filter(|_| !destination.roles().is_nat_source()) {
        let (rules, is_ipv4) = (Rules::current(), Ip::VERSION == 4);
        let admitted = if rules.denies(&flow.client, is_ipv4) {
            Err(DropReason::Denied)
        } else {
            rules.admit(id, &flow.client, is_ipv4)
        };
        if let Err(reason) = admitted {
            let is_ours = destination.ingress(frame).is_some() && !Cpu::current()?.is_tracing();
            let may_be_check = destination.service().has_peers() && services::is_from_peer(frame);
            return if is_ours && !may_be_check { Err(reason) } else { Ok(SHAPES) };
        }
        let may_open = || Plain::<Ip, OFFSET>::check(frame, protocol).is_none_or(|it| it.event.may_open());
        destination =
            destination.with_roles(destination.roles().admitted(rules.rate(id).is_some() && may_open()));
    }
    let (service, roles) = (destination.service(), destination.roles());
    if !service.goes_by_owner() || !roles.is_plain() || roles.is_rated() {
        cold_path();
        return divert::<Ip, OFFSET>(frame, destination, service, protocol);
    }
    barrier();
    follow_owner::<Ip, OFFSET>(frame, destination, service, &Plain::<Ip, OFFSET>::flow_of(frame, protocol)?)
}

/// For a packet that cannot simply go to its slot's owner.
#[inline(always)]
fn divert<Ip: IpFamily, const OFFSET: usize>(
    frame: &mut Frame,
    destination: Destination,
    service: Service,
    protocol: Protocol,
) -> Outcome {
    if OFFSET == UNTAGGED && service.goes_by_entry() && !destination.roles().is_nat_source() {
        return Ok(Step::next(Stage::ByEntry));
    }
    let Some(arrived) = Arrived::<Ip, OFFSET>::check(frame, destination, protocol) else {
        return Ok(SHAPES);
    };
    let is_for_nat = service.translates() || destination.roles().is_nat_source();
    arrived.hand_over(frame, if is_for_nat { Stage::Nat } else { Stage::Flows })
}

#[inline(always)]
fn follow_owner<Ip: IpFamily, const OFFSET: usize>(
    frame: &mut Frame,
    destination: Destination,
    service: Service,
    flow: &Flow,
) -> Outcome {
    // The owner is the slowest load, so it starts before the packet is checked.
    let (slot, protocol) = (destination.slot::<Ip>(flow, service), flow.protocol);
    let owner = slots::owner(service, slot)?;
    let Some(arrived) = Arrived::<Ip, OFFSET>::check(frame, destination, protocol) else {
        return Ok(rarely(SHAPES));
    };
    let (cpu, packet) = (arrived.cpu, arrived.packet);
    let (id, backend) = (owner.backend(), backends::get(owner.backend()));

    if !service.tracked() {
        if packet.event == FlowEvent::OPEN {
            cpu.count_flow(id, packet.event);
        }
    } else if owner.is_mixed() || backend.is_down() {
        return arrived.hand_over(frame, Stage::Flows);
    } else if packet.event != FlowEvent::OPEN {
        if arrived.queue_note(frame, service, id)? {
            let step = Step::of(arrived.forward_by_stage(frame, service, slot, id));
            return Ok(Context::of(cpu).flush_before(step));
        }
    } else if cpu.is_flooded(clock::moment()) {
        cpu.count_skipped_syn(id);
    } else {
        // SYNs are recorded at once, so a queued note never has to open a connection. Their rate limit bounds the cost.
        return arrived.hand_over(frame, Stage::Flows);
    }
    arrived.forward(frame, service, slot, id, backend)
}

#[inline(always)]
fn follow_entry<Ip: IpFamily, const OFFSET: usize>(frame: &mut Frame, protocol: Protocol) -> Outcome {
    let flow = Plain::<Ip, OFFSET>::flow_of(frame, protocol)?;
    let Some(destination) = Destination::find::<Ip, true>(&flow) else { return Ok(Step::PASS) };
    let service = destination.service();
    let checked = Arrived::<Ip, OFFSET>::check(frame, destination, protocol);
    // The service may have changed since the fast path looked.
    let (Some(arrived), Some(service_id), true) =
        (checked, destination.service_id(), service.goes_by_entry())
    else {
        return Ok(rarely(SHAPES));
    };
    let event = arrived.packet.event;
    if event == FlowEvent::OPEN || event.closes() || service.has_peers() && services::is_from_peer(frame) {
        return arrived.hand_over(frame, Stage::Flows);
    }
    let now = clock::now();
    barrier();
    let flow = arrived.packet.flow(frame)?;
    let hash = FlowTable::hash_from_bits(destination.flow_hash::<Ip>(&flow), protocol);
    let Some(found) = FlowTable.find(&hash) else { return arrived.hand_over(frame, Stage::Flows) };
    let (entry, id) = (found.entry, found.entry.backend());
    let backend = backends::get(id);
    let is_established = entry.state() == State::Established && !entry.is_overdue(now);
    if !is_established
        || !backend.serves(service_id)
        || backend.is_down()
        || !FlowTable.belongs_to(found.index, &Client::of(&flow))
    {
        return arrived.hand_over(frame, Stage::Flows);
    }
    let prolonged = entry.with(State::Established, now.after(service.idle_timeout(protocol)));
    if protocol == Protocol::Udp && service.by_quic_id() {
        // Its id is looked at in a handshake, while its deadline is ahead of the clock, and else once a second.
        let first_byte = frame.get::<[u8; 1]>(OFFSET + Ip::HEADER_LEN + UdpHdr::LEN);
        if prolonged != entry || first_byte.is_some_and(|&[byte]| byte & LONG_HEADER != 0) {
            return arrived.hand_over(frame, Stage::Flows);
        }
    }
    FlowTable.update(found, prolonged);
    // Only a second chance needs the slot.
    arrived.forward(frame, service, Slot::of_hash(0), id, backend)
}

#[inline(always)]
fn rarely(step: Step) -> Step {
    cold_path();
    step
}

/// A plain packet for a VIP.
struct Arrived<Ip, const OFFSET: usize> {
    cpu: Cpu,
    packet: Plain<Ip, OFFSET>,
    ingress: IngressInterface,
    destination: Destination,
}

impl<Ip: IpFamily, const OFFSET: usize> Arrived<Ip, OFFSET> {
    /// None if the packet must go through `Shapes`.
    #[inline(always)]
    fn check(frame: &Frame, destination: Destination, protocol: Protocol) -> Option<Self> {
        let ingress = destination.ingress(frame)?;
        let (packet, cpu) = (Plain::check(frame, protocol)?, Cpu::current().ok()?);
        if cpu.is_tracing() { None } else { Some(Self { cpu, packet, ingress, destination }) }
    }

    /// Returns whether the queue must be flushed.
    #[inline(always)]
    fn queue_note(&self, frame: &Frame, service: Service, backend: BackendId) -> Result<bool, DropReason> {
        // First, since LLVM saves what it has worked out on the stack for any call.
        let jiffies = helpers::jiffies();
        barrier();
        let (flow, event): (Flow, _) = (self.packet.flow(frame)?, self.packet.event);
        let hash = FlowTable::hash_from_bits(self.destination.flow_hash::<Ip>(&flow), flow.protocol);
        let (time, idle_timeout) = (clock::moment_of(jiffies).time(), service.idle_timeout(flow.protocol));
        let note = Note::new(&hash, Client::of(&flow), Activity { time, idle_timeout, backend, event });
        Ok(self.cpu.queue().push(&note, jiffies))
    }

    #[inline(always)]
    fn forward(
        &self,
        frame: &mut Frame,
        service: Service,
        slot: Slot,
        id: BackendId,
        backend: Backend,
    ) -> Outcome {
        let (packet, path) = (&self.packet, backends::path_in_use(id, backend));
        let is_simple = !service.has_second_chance()
            && packet.len <= field!(path, mtu).read()
            && ethernet::len_for(field!(path, vlan).read()) == OFFSET
            && (field!(path, encap).read() != Encap::GUE_IPV6 || packet.is_self_checked(frame));
        if !is_simple {
            return self.forward_by_stage(frame, service, slot, id);
        }
        tunnel::encapsulate(frame, packet, Egress { path, link_len: OFFSET })?;
        self.cpu.count_packet(id, packet.len);
        Ok(Step::done(self.ingress.send_to(frame, field!(path, ifindex).read())))
    }

    #[inline(always)]
    fn forward_by_stage(&self, frame: &mut Frame, service: Service, slot: Slot, id: BackendId) -> Outcome {
        cold_path();
        let context = Context::of(self.cpu);
        context.backend.set(id);
        context.slot.set(slot);
        self.hand_over(frame, if service.has_second_chance() { Stage::SecondChance } else { Stage::Forward })
    }

    #[inline(always)]
    fn hand_over(&self, frame: &mut Frame, stage: Stage) -> Outcome {
        cold_path();
        let context = Context::of(self.cpu);
        context.ingress.set(self.ingress);
        context.roles.set(self.destination.roles());
        context.set_service(self.destination.service_id());
        // Reading the flow again lets the common packet drop it from the registers early.
        barrier();
        frame.reload();
        if !frame.require(OFFSET + Ip::HEADER_LEN + UdpHdr::LEN) {
            return Err(DropReason::Truncated);
        }
        context.packet.set_plain(self.packet, &self.packet.flow(frame)?);
        Ok(Step::next(stage))
    }
}

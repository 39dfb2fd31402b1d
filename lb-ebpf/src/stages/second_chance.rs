//! Sends a GUE packet with the list of the other backends that its connection may be with; see
//! `lb_common::second_chance`. A packet that needs no list goes to `Forward`.

use core::marker::PhantomData;

use lb_common::backend::BackendId;
use lb_common::counters::DropReason;
use lb_common::path::Encap;
use lb_common::rules::FlowEvent;
use lb_common::second_chance::{DEPTH, HEADER_LEN, MARK, SlotHistory};
use lb_common::service::ServiceId;
use lb_common::stage::Stage;

use crate::bpf::frame::Frame;
use crate::bpf::hint::opaque;
use crate::bpf::pointer::field;
use crate::context::{Context, Outcome, Step, by_family};
use crate::packet::checksum::{Sum, wire_sum};
use crate::packet::ethernet;
use crate::packet::ip::{Fragment, IpFamily};
use crate::packet::ipv4::Ipv4;
use crate::packet::ipv6::{Ipv6, put_address};
use crate::packet::tunnel::{self, Egress, PrivateData};
use crate::tables::cpu::Cpu;
use crate::tables::{backends, services, slots};

const FORWARD: Outcome = Ok(Step::next(Stage::Forward));

#[inline(always)]
pub fn run(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (packet, mut target) = (&context.packet, context.backend.get());
    let backend = backends::get(target);
    let (Some(id), Fragment::WHOLE) = (backend.service(), packet.fragment()) else { return FORWARD };
    let mut path = backends::path_in_use(target, backend);
    let history = slots::history(field!(path, history).read(), context.slot.get());

    // A flow may be tracked with a backend that only passed it on, and must not fail with that one. So it starts at the
    // slot's owner, if the list still leads to its own backend.
    if backend.is_down()
        && (0..DEPTH).any(|age| history.get(age) == Some(target))
        && let Ok(owner) = slots::owner(services::get(id), context.slot.get())
    {
        (target, path) = (owner.backend(), backends::path(owner.backend()));
        context.backend.set(target);
    }
    if packet.event() == FlowEvent::OPEN || packet.len() > field!(path, mtu).read() {
        return FORWARD;
    }
    let encap = field!(path, encap).read();
    let (others, count) = others(history, id, target, encap);
    if count == 0 {
        return FORWARD;
    }
    let egress = Egress { path, link_len: ethernet::len_for(field!(path, vlan).read()) };
    let list = List { others, count, target };
    match encap {
        Encap::GUE_IPV4 => by_family!(packet, send_in::<Ipv4>(frame, context, egress, list))?,
        Encap::GUE_IPV6 => by_family!(packet, send_in::<Ipv6>(frame, context, egress, list))?,
        _ => return FORWARD,
    }
    cpu.count_packet(target, packet.len());
    Ok(Step::done(context.ingress.get().send_to(frame, field!(path, ifindex).read())))
}

/// The slot's other owners that the tunnel can reach, newest first, and their number. A dead backend passes nothing on,
/// so those that are down come last.
#[inline(always)]
fn others(mut history: SlotHistory, id: ServiceId, target: BackendId, encap: Encap) -> (SlotHistory, u32) {
    let (mut up, mut down, mut up_count, mut down_count) =
        (SlotHistory::default(), SlotHistory::default(), 0, 0);
    for _ in 0..opaque(DEPTH) {
        let Some(owner) = history.get(0) else { break };
        history = history.without_newest();
        if owner == target {
            continue;
        }
        let backend = backends::get(owner);
        if backend.serves(id) && field!(backends::path_in_use(owner, backend), encap).read() == encap {
            let only = SlotHistory::default().pushed(owner);
            if backend.is_down() {
                (down, down_count) = (down.followed_by(down_count, only), down_count + 1);
            } else {
                (up, up_count) = (up.followed_by(up_count, only), up_count + 1);
            }
        }
    }
    (up.followed_by(up_count, down), up_count + down_count)
}

#[derive(Clone, Copy)]
struct List {
    others: SlotHistory,
    count: u32,
    /// It gets the packet first, and ends the list.
    target: BackendId,
}

#[inline(always)]
fn send_in<Outer: IpFamily, Ip: IpFamily>(
    frame: &mut Frame,
    context: &Context,
    egress: Egress,
    list: List,
) -> Result<(), DropReason> {
    tunnel::gue::<Outer, _>(
        frame,
        &context.packet.in_family::<Ip>(),
        egress,
        &ListIn::<Outer>(list, PhantomData),
    )
}

/// A list of addresses in the tunnel's family.
struct ListIn<Outer>(List, PhantomData<Outer>);

impl<Outer: IpFamily> ListIn<Outer> {
    /// Returns the sum of the address's words.
    #[inline(always)]
    fn put(frame: &mut Frame, at: usize, backend: BackendId) -> Result<u64, DropReason> {
        let address = backends::address(backend);
        if Outer::VERSION == 4 {
            *frame.get_mut(at)? = address.v4_bytes();
            Ok(address.0[3].into())
        } else {
            put_address(frame.get_mut(at)?, &address);
            Ok(wire_sum(&address))
        }
    }
}

impl<Outer: IpFamily> PrivateData for ListIn<Outer> {
    #[inline(always)]
    fn len(&self) -> u32 {
        HEADER_LEN as u32 + (self.0.count + 1) * Outer::ADDRESS_LEN as u32
    }

    #[inline(always)]
    fn write(&self, frame: &mut Frame, at: usize) -> Result<Sum, DropReason> {
        let List { mut others, count, target } = self.0;
        let header = [MARK[0], MARK[1], 0, count as u8 + 1];
        *frame.get_mut(at)? = header;
        let (mut at, mut sum) = (at + HEADER_LEN, u64::from(u32::from_le_bytes(header)));
        for _ in 0..opaque(DEPTH) {
            let Some(other) = others.get(0) else { break };
            sum += Self::put(frame, at, other)?;
            (at, others) = (at + Outer::ADDRESS_LEN, others.without_newest());
        }
        Ok(Sum::of_wire(sum + Self::put(frame, at, target)?))
    }
}

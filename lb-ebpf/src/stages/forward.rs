//! Puts its backend's headers on a packet of any shape, and sends it.

use lb_common::counters::DropReason;
use lb_common::path::{Encap, Path};

use crate::bpf::frame::Frame;
use crate::bpf::pointer::{Ptr, field};
use crate::context::{Context, Outcome, Step, by_family};
use crate::packet::ethernet;
use crate::packet::ip::IpFamily;
use crate::packet::tunnel::{self, Egress};
use crate::tables::cpu::Cpu;
use crate::tables::{backends, slow_path};

#[inline(always)]
pub fn run(frame: &mut Frame, cpu: Cpu) -> Outcome {
    by_family!(Context::of(cpu).packet, forward(frame, cpu))
}

#[inline(always)]
fn forward<Ip: IpFamily>(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (packet, backend) = (&context.packet, context.backend.get());
    let path = backends::path(backend);
    if packet.len() > field!(path, mtu).read() {
        if field!(path, encap).read() == Encap::OWN_HOST {
            // A host that lacks the address would route the packet back out.
            if !context.roles.get().is_local() {
                return Err(DropReason::NoNextHop);
            }
            cpu.count_packet(backend, packet.len());
            return Ok(Step::PASS);
        }
        if frame.get(packet.offset()).is_some_and(Ip::may_be_split) {
            cpu.count_packet(backend, packet.len());
        }
        return refuse_as_too_big(context, path);
    }
    let link_len = ethernet::len_for(field!(path, vlan).read());
    tunnel::encapsulate(frame, &packet.in_family::<Ip>(), Egress { path, link_len })?;
    cpu.count_packet(backend, packet.len());
    Ok(Step::done(context.ingress.get().send_to(frame, field!(path, ifindex).read())))
}

#[inline(always)]
fn refuse_as_too_big(context: &Context, path: Ptr<Path>) -> Outcome {
    if field!(path, encap).read() == Encap::UNKNOWN {
        return Err(DropReason::NoNextHop);
    }
    slow_path::path()?.copy_from(path);
    context.mtu.set(field!(path, mtu).read());
    Ok(context.refuse(DropReason::TooBig))
}

//! Answers a packet that has been refused: with a reset, "port unreachable", "too big" or "time exceeded". One that may be split goes to the daemon.

use lb_common::counters::DropReason;

use crate::bpf::frame::Frame;
use crate::context::{Context, Outcome, Packet, Step, by_family};
use crate::packet::ip::{Fragment, IpFamily};
use crate::packet::transport::TCP;
use crate::packet::verdict::Verdict;
use crate::packet::{checksum, reply};
use crate::tables::cpu::Cpu;
use crate::tables::{clock, services, slow_path};

#[inline(always)]
pub fn run(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let refusal = context.verdict();
    let is_rejection = refusal == Verdict::dropped(DropReason::NoBackend)
        || refusal == Verdict::dropped(DropReason::BackendsFull)
        || refusal == Verdict::dropped(DropReason::Unmatched);
    if refusal == Verdict::dropped(DropReason::TooBig) {
        by_family!(context.packet, refuse_or_split(frame, cpu))
    } else if refusal == Verdict::dropped(DropReason::TtlExpired)
        || is_rejection && context.packet.protocol() != TCP
    {
        let is_answered = by_family!(context.packet, send_error(frame, cpu, is_rejection));
        Ok(Step::done(if is_answered { refusal.answered() } else { refusal }))
    } else if is_rejection && !cpu.admits_reply(clock::now()) {
        Ok(Step::done(refusal))
    } else {
        Ok(Step::done(by_family!(context.packet, reset(frame, context, refusal))))
    }
}

#[inline(always)]
fn reset<Ip: IpFamily>(frame: &mut Frame, context: &Context, refusal: Verdict) -> Verdict {
    let packet = &context.packet;
    let is_answered =
        packet.protocol() == TCP && reply::reset::<Ip>(frame, packet.offset(), packet.transport()).is_ok();
    if is_answered { refusal.answered() } else { refusal }
}

#[inline(always)]
fn refuse_or_split<Ip: IpFamily>(frame: &mut Frame, cpu: Cpu) -> Outcome {
    let context = Context::of(cpu);
    let (packet, now) = (&context.packet, clock::now());
    let (offset, len, room) = (packet.offset(), packet.len(), slow_path::checksum_room()?);
    if Ip::may_be_split(frame.get(offset).ok_or(DropReason::Truncated)?) {
        if checksum::of_frame(frame, offset, packet.headers_len(), room)?.folded() != u16::MAX {
            return Err(DropReason::BadIpHeader);
        }
        if !services::has_daemon(now) || !cpu.admits_split(now) {
            return Err(DropReason::SlowPathFull);
        }
        slow_path::hand_over(frame, offset, len)?;
        return Ok(Step::done(Verdict::DROP));
    }
    let mtu = context.mtu.get().max(Ip::MIN_MTU);
    if len <= mtu {
        return Err(DropReason::TunnelTooSmall);
    }
    if !is_answerable::<Ip>(packet) || !cpu.admits_reply(now) {
        return Err(DropReason::TooBigUnanswered);
    }
    reply::icmp_error::<Ip>(frame, offset, len, (Ip::TOO_BIG, mtu), room)?;
    Ok(Step::done(Verdict::dropped(DropReason::TooBig).answered()))
}

/// Returns whether the frame is now the answer.
#[inline(always)]
fn send_error<Ip: IpFamily>(frame: &mut Frame, cpu: Cpu, is_rejection: bool) -> bool {
    let kind = if is_rejection { Ip::PORT_UNREACHABLE } else { Ip::TIME_EXCEEDED };
    let (packet, error) = (&Context::of(cpu).packet, (kind, 0));
    is_answerable::<Ip>(packet)
        && cpu.admits_reply(clock::now())
        && slow_path::checksum_room().is_ok_and(|room| {
            reply::icmp_error::<Ip>(frame, packet.offset(), packet.len(), error, room).is_ok()
        })
}

/// No error answers an error, or a fragment that the sender could not match (RFC 1122 §3.2.2, RFC 4443 §2.4).
#[inline(always)]
fn is_answerable<Ip: IpFamily>(packet: &Packet) -> bool {
    packet.protocol() != Ip::ICMP && (Ip::VERSION == 6 || packet.fragment() != Fragment::LATER)
}

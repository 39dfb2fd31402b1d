//! The balancer's programs: the one that is attached, and one for each stage.

use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use lb_common::counters::DropReason;
use lb_common::stage::Stage;

use super::next;
use crate::bpf::frame::Frame;
use crate::bpf::hint::cold_path;
use crate::bpf::link::tail_call;
use crate::context::{Context, Outcome, Step};
use crate::packet::ethernet::{TAGGED, UNTAGGED};
use crate::packet::verdict::Verdict;
use crate::stages::{
    fast_path, flows, flush, forward, guard, nat, pick, pull, reply, second_chance, shapes, trace,
};
use crate::tables::cpu::Cpu;
use crate::tables::{clock, drops};

#[xdp(frags)]
#[inline(always)]
fn lb_balance(xdp: XdpContext) -> u32 {
    run_fast_path::<UNTAGGED, { fast_path::PLAIN }>(xdp)
}

#[xdp(frags)]
#[inline(always)]
fn lb_tagged(xdp: XdpContext) -> u32 {
    run_fast_path::<TAGGED, { fast_path::PLAIN }>(xdp)
}

#[xdp(frags)]
#[inline(always)]
fn lb_by_entry(xdp: XdpContext) -> u32 {
    run_fast_path::<UNTAGGED, { fast_path::BY_ENTRY }>(xdp)
}

#[xdp(frags)]
#[inline(always)]
fn lb_guarded(xdp: XdpContext) -> u32 {
    run_fast_path::<UNTAGGED, { fast_path::GUARDED }>(xdp)
}

/// Each of these is named in `Stage::program`.
macro_rules! stage_programs {
    ($($program:ident($frame:pat, $cpu:ident) => $outcome:expr;)*) => {$(
        #[xdp(frags)]
        #[inline(always)]
        fn $program(xdp: XdpContext) -> u32 {
            let Ok($cpu) = Cpu::current() else { return Verdict::DROP.action() };
            let mut frame = Frame::new(xdp);
            let outcome: Outcome = {
                let $frame = &mut frame;
                $outcome
            };
            let verdict = proceed(&mut frame, Step::of(outcome));
            finish(&mut frame, $cpu, verdict)
        }
    )*};
}

stage_programs! {
    lb_shapes(frame, cpu) => {
        Context::of(cpu).set_service(None);
        pull::for_balancer(frame).and_then(|()| shapes::run(frame, cpu))
    };
    lb_flows(frame, cpu) => flows::run(frame, cpu);
    lb_pick(_, cpu) => pick::choose::run(cpu);
    lb_scan(_, cpu) => pick::choose::by_policy(cpu);
    lb_place(_, cpu) => pick::place::run(cpu);
    lb_confirm(_, cpu) => pick::confirm::run(cpu);
    lb_from_peer(_, cpu) => pick::from_peer::run(cpu);
    lb_quic_pick(frame, cpu) => pick::quic::pick(frame, cpu);
    lb_quic_follow(frame, cpu) => pick::quic::follow(frame, cpu);
    lb_admit(frame, cpu) => guard::admit(frame, cpu);
    lb_rate(_, cpu) => guard::charge(cpu);
    lb_flush(_, cpu) => Ok(flush::run(cpu));
    lb_flush_misses(_, cpu) => Ok(flush::run_misses(cpu));
    lb_forward(frame, cpu) => forward::run(frame, cpu);
    lb_chance(frame, cpu) => second_chance::run(frame, cpu);
    lb_reply(frame, cpu) => reply::run(frame, cpu);
    lb_nat(frame, cpu) => Ok(nat::lookup::run(frame, cpu));
    lb_nat_fragment(_, cpu) => Ok(nat::lookup::run_fragment(cpu));
    lb_nat_packet(frame, cpu) => Ok(nat::lookup::run_per_packet(frame, cpu));
    lb_nat_relay(frame, cpu) => nat::relay::run(frame, cpu);
    lb_nat_allocate(_, cpu) => nat::allocate::run(cpu);
    lb_nat_insert(_, cpu) => nat::insert::run(cpu);
    lb_nat_rewrite(frame, cpu) => nat::rewrite::run(frame, cpu);
    lb_nat_error(frame, cpu) => nat::rewrite::run_error(frame, cpu);
    lb_trace_copy(frame, cpu) => trace::capture(frame, cpu);
}

#[xdp(frags)]
#[inline(always)]
fn lb_trace_report(xdp: XdpContext) -> u32 {
    let Ok(cpu) = Cpu::current() else { return Verdict::DROP.action() };
    trace::report(cpu).ok();
    log_if_dropped(&mut Frame::new(xdp), cpu, Context::of(cpu).verdict())
}

#[xdp(frags)]
#[inline(always)]
fn lb_log_drop(xdp: XdpContext) -> u32 {
    let Ok(cpu) = Cpu::current() else { return Verdict::DROP.action() };
    let verdict = Context::of(cpu).verdict();
    if let Some(reason) = verdict.reason() {
        aya_log_ebpf::debug!(&xdp, "{}", reason);
    }
    verdict.action()
}

/// Returns the flow table's time. Userspace has no other way to read jiffies.
#[xdp(frags)]
fn lb_clock(_: XdpContext) -> u32 {
    clock::now().bits() as u32
}

#[inline(always)]
fn run_fast_path<const OFFSET: usize, const VARIANT: u8>(xdp: XdpContext) -> u32 {
    let mut frame = Frame::new(xdp);
    let step = fast_path::run::<OFFSET, VARIANT>(&mut frame);
    let verdict = proceed(&mut frame, step);
    // A traced packet goes through `Shapes`, so only a drop needs more here.
    if verdict.reason().is_some()
        && let Ok(cpu) = Cpu::current()
    {
        cold_path();
        Context::of(cpu).set_service(fast_path::service_of::<OFFSET>(&mut frame));
        return finish(&mut frame, cpu, verdict);
    }
    next::leave(&mut frame, verdict)
}

/// Goes on in the next stage, if there is one. It returns only if there is none, or if its slot is empty.
#[inline(always)]
fn proceed(frame: &mut Frame, step: Step) -> Verdict {
    if let Some(verdict) = step.verdict() {
        return verdict;
    }
    macro_rules! call {
        ($($stage:ident $(else $fallback:ident)?),*) => {$(
            if step == Step::next(Stage::$stage) {
                tail_call::<{ Stage::$stage as u32 }>(frame);
                $(tail_call::<{ Stage::$fallback as u32 }>(frame);)?
            } else
        )* {}};
    }
    // Without NAT no fragment is NAT's, and a trace may have ended just now.
    call!(
        Reply, Forward, SecondChance, FlushMisses, Flush, Flows, Shapes, Tagged,
        NatRewriteError, NatRewrite, NatInsert, NatAllocate, NatFragment else Flows, Nat, TraceCapture else Shapes,
        NatPerPacket, NatRelay, ByEntry, Pick, Scan, Place, Confirm, FromPeer, QuicPick, QuicFollow, Guarded, Admit, Rate
    );
    cold_path();
    Verdict::dropped(DropReason::MapFault)
}

/// Counts a drop, and reports the packet to a trace or to the log. Returns the XDP action.
#[inline(always)]
fn finish(frame: &mut Frame, cpu: Cpu, verdict: Verdict) -> u32 {
    let context = Context::of(cpu);
    if let Some(reason) = verdict.reason() {
        cpu.count_drop(reason);
        if let Some(service) = context.service() {
            drops::count(service, reason);
        }
    }
    if context.trace.is_traced.get() != 0 {
        cold_path();
        context.trace.is_traced.set(0);
        context.set_verdict(verdict);
        tail_call::<{ Stage::TraceReport as u32 }>(frame);
    }
    log_if_dropped(frame, cpu, verdict)
}

#[inline(always)]
fn log_if_dropped(frame: &mut Frame, cpu: Cpu, verdict: Verdict) -> u32 {
    if verdict.reason().is_some() {
        Context::of(cpu).set_verdict(verdict);
        tail_call::<{ Stage::LogDrop as u32 }>(frame);
    }
    next::leave(frame, verdict)
}

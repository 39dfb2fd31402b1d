//! The XDP programs. On any other target this crate is empty; `cargo xtask build-ebpf` builds it.
#![cfg(target_arch = "bpf")]
#![no_std]
#![allow(clippy::needless_pass_by_value, reason = "aya hands a program its context by value")]
#![feature(asm_experimental_arch, core_intrinsics)]
#![allow(internal_features, reason = "the target has no other compare-and-swap")]

mod agent;
mod balance;
mod bench;
mod chances;
mod checksum;
mod choice;
mod ethernet;
mod flows;
mod forward;
mod fragments;
mod frame;
mod icmp;
mod ip;
mod ipv4;
mod ipv6;
mod maps;
mod nat;
mod oversize;
mod packet;
mod picking;
mod reading;
mod relay;
mod reply;
mod seats;
mod services;
mod shared;
mod trace;
mod tunnel;
mod unusual;
mod verdict;

use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

#[xdp(frags)]
#[inline(always)]
fn lb_balance(context: XdpContext) -> u32 {
    if trace::is_on() {
        trace::begin(frame::Context::new(&context));
    }
    let verdict = balance::run(frame::Context::new(&context));
    if verdict.reason().is_none() && !trace::is_on() {
        return verdict.action();
    }
    let finish = |verdict| unusual::finish(frame::Context::new(&context), verdict);
    let verdict = verdict::Verdict::of(verdict.forgotten().and_then(finish));
    let verdict = verdict.forgotten().unwrap_or(verdict);
    if trace::is_on() {
        trace::end(verdict);
    }
    if let Some(reason) = verdict.reason() {
        maps::count_drop(reason);
        log_drop(&context, reason);
    }
    verdict.action()
}

#[inline(never)]
fn log_drop(context: &XdpContext, reason: usize) {
    aya_log_ebpf::debug!(context, "{}", reason);
}

#[xdp(frags)]
#[inline(always)]
fn lb_unwrap(context: XdpContext) -> u32 {
    agent::run(frame::Context::new(&context)).action()
}

#[xdp(frags)]
#[inline(always)]
fn lb_generate(context: XdpContext) -> u32 {
    verdict::Verdict::of(bench::generate(&context)).action()
}

#[xdp(frags)]
#[inline(always)]
fn lb_reflect(context: XdpContext) -> u32 {
    verdict::Verdict::of(bench::reflect(frame::Context::new(&context))).action()
}

#[xdp(frags)]
#[inline(always)]
fn lb_sink(context: XdpContext) -> u32 {
    verdict::Verdict::of(bench::sink(frame::Context::new(&context))).action()
}

/// Returns the flow table's time. Userspace has no other way to read jiffies.
#[xdp]
fn lb_clock(_: XdpContext) -> u32 {
    maps::now().bits() as u32
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can reach this loop.
    loop {}
}

//! The XDP programs. On any other target this crate is empty; `cargo xtask build-ebpf` builds it.
//!
//! Each module may use only those after it in this list:
//!
//! 1. `programs`: the entry points, which make all tail calls.
//! 2. `stages`: one decision each, which ends in a verdict or names the next stage.
//! 3. `delivery`: how the stages that choose a backend end.
//! 4. `context`: all that passes through a tail call.
//! 5. `tables`: typed views of the maps.
//! 6. `packet`: parsing and rewriting.
//! 7. `bpf`: the unsafe wrappers around helpers, pointers and the frame's bounds.
#![cfg(target_arch = "bpf")]
#![no_std]
#![allow(clippy::needless_pass_by_value, reason = "aya hands a program its context by value")]
#![feature(asm_experimental_arch, core_intrinsics)]
#![allow(internal_features, reason = "the target has no other compare-and-swap")]

mod bpf;
mod context;
mod delivery;
mod packet;
mod programs;
mod stages;
mod tables;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can reach this loop.
    loop {}
}

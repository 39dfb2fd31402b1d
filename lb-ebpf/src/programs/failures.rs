//! Counts, at the kernel's tracepoints, the frames that XDP has forwarded and that went no further.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;

use crate::tables::failures::{self, Failure};

/// At `xdp_exception(device, program, action)`. Drivers also report a failed redirect here, which has its own tracepoint.
#[raw_tracepoint]
#[inline(always)]
fn lb_tx_failed(event: RawTracePointContext) -> i32 {
    if event.arg::<u32>(2) == xdp_action::XDP_TX {
        failures::count(event.arg(0), Failure::Transmit, 1);
    }
    0
}

/// At `xdp_redirect_err(device, …)`.
#[raw_tracepoint]
#[inline(always)]
fn lb_redir_failed(event: RawTracePointContext) -> i32 {
    failures::count(event.arg(0), Failure::Redirect, 1);
    0
}

/// At `xdp_devmap_xmit(from, to, sent, dropped, error)`, which follows each batch of redirected frames.
#[raw_tracepoint]
#[inline(always)]
fn lb_batch_sent(event: RawTracePointContext) -> i32 {
    let dropped = event.arg::<u32>(3);
    if dropped != 0 {
        failures::count(event.arg(1), Failure::Transmit, dropped);
    }
    0
}

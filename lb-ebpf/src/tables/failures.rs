//! The counts of frames that an interface has failed to send or to redirect.
#![expect(clippy::needless_borrows_for_generic_args, reason = "the helper takes the key's address")]

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuHashMap;

use crate::bpf::helpers::read_kernel;
use crate::bpf::pointer::Ptr;

#[derive(Clone, Copy)]
pub enum Failure {
    Transmit,
    Redirect,
}

/// A count of each kind, by interface index. The daemon adds the interfaces that it watches.
#[map]
static FAILURES: PerCpuHashMap<u32, [u64; 2]> = PerCpuHashMap::with_max_entries(1024, BPF_F_NO_PREALLOC);
/// Where this kernel keeps a device's index, a device's namespace, and a namespace's cookie.
#[unsafe(no_mangle)]
static FAILURES_INDEX_AT: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static FAILURES_NAMESPACE_AT: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static FAILURES_COOKIE_AT: Global<u64> = Global::new(0);
/// Of the daemon's namespace. A tracepoint fires for all of them, and each numbers its interfaces by itself.
#[unsafe(no_mangle)]
static FAILURES_COOKIE: Global<u64> = Global::new(0);

/// `device` is the address of a `struct net_device`.
#[inline(always)]
pub fn count(device: u64, failure: Failure, frames: u32) {
    let namespace = read_kernel::<u64>(device + FAILURES_NAMESPACE_AT.load());
    if read_kernel::<u64>(namespace + FAILURES_COOKIE_AT.load()) == FAILURES_COOKIE.load()
        && let Some(counts) = FAILURES.get_ptr_mut(&read_kernel::<u32>(device + FAILURES_INDEX_AT.load()))
    {
        // SAFETY: the value lasts until this program has ended, even if the daemon removes it.
        unsafe { Ptr::new(counts) }.at(failure as usize).add(frames.into());
    }
}

//! The kernel's helpers that need no frame and no map of their own.

use aya_ebpf::helpers::generated::{
    bpf_csum_diff, bpf_get_smp_processor_id, bpf_jiffies64, bpf_ktime_get_ns, bpf_probe_read_kernel,
    bpf_redirect,
};
use bytemuck::Pod;

use super::pointer::Ptr;

#[inline(always)]
pub fn jiffies() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_jiffies64() }
}

/// On the monotonic clock.
#[inline(always)]
pub fn nanoseconds() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_ktime_get_ns() }
}

#[inline(always)]
pub fn cpu_number() -> u32 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_get_smp_processor_id() }
}

/// Returns the XDP action that sends the frame out of this interface.
#[inline(always)]
pub fn redirect(ifindex: u32) -> u32 {
    // SAFETY: the helper takes two numbers.
    unsafe { bpf_redirect(ifindex, 0) as u32 }
}

/// Zero if the address cannot be read.
#[inline(always)]
pub fn read_kernel<T: Pod>(address: u64) -> T {
    let mut value = T::zeroed();
    // SAFETY: the helper checks the address, and writes no more than a `T`, for which any bytes will do.
    unsafe { bpf_probe_read_kernel((&raw mut value).cast(), size_of::<T>() as u32, address as *const _) };
    value
}

/// Adds `len` bytes, a multiple of four and at most 512, to a ones' complement sum.
#[inline(always)]
pub fn add_to_sum(sum: u32, bytes: Ptr<u8>, len: u32) -> u32 {
    // SAFETY: the helper only reads, and the verifier refuses a length that leads out of the map's value.
    unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, bytes.raw().cast(), len, sum) as u32 }
}

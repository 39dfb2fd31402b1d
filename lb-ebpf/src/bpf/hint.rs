//! Keeps LLVM from changes that the verifier or another CPU would not follow. None makes an instruction.

use core::arch::asm;

/// Marks a branch that few packets take. The empty assembly gives the branch a block of its own, so LLVM loads the
/// constants for it there, and not on the common path before the test.
#[inline(always)]
pub fn cold_path() {
    core::intrinsics::cold_path();
    // SAFETY: no instruction.
    unsafe { asm!("", options(nomem, nostack)) };
}

/// Hides a value's origin from LLVM, which would otherwise drop a bounds check that the verifier needs to see, unroll a
/// loop, or turn arithmetic into branches.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: no instruction.
    unsafe { asm!("/* {0} */", inout(reg) value, options(pure, nomem, nostack)) };
    value
}

/// Memory accesses stay on their side of it.
#[inline(always)]
pub fn barrier() {
    // SAFETY: no instruction.
    unsafe { asm!("", options(nostack)) };
}

/// The greater of two small numbers, without a branch for the verifier to follow.
#[inline(always)]
pub fn greater(one: usize, other: usize) -> usize {
    let shortfall = opaque(one.wrapping_sub(other));
    one.wrapping_sub(shortfall & opaque((shortfall as isize >> 63) as usize))
}

//! Words that other CPUs and the daemon read and write at the same time.

use core::cell::UnsafeCell;
use core::intrinsics::{AtomicOrdering, atomic_cxchg, atomic_xadd};

use bytemuck::Pod;

/// The target has no `AtomicU64`, but its aligned loads and stores are whole.
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

// SAFETY: it is only ever copied in and out, and a torn `Client` is as harmless as a wrong one.
unsafe impl<T> Sync for Shared<T> {}

impl<T> Shared<T> {
    /// For a helper to write to.
    #[inline(always)]
    pub fn address(&self) -> *mut T {
        self.0.get()
    }
}

impl<T: Copy> Shared<T> {
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the cell is valid and aligned, and every `T` used here has no invalid value.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: as in `get`; no reference to the inside is ever made.
        unsafe { self.0.get().write(value) }
    }
}

impl<T: Pod> Shared<T> {
    /// Field by field, with no copy on the stack. The accesses around it keep their order.
    #[inline(always)]
    pub fn copy_to(&self, to: &mut T) {
        barrier();
        // SAFETY: as in `get`.
        *to = unsafe { self.0.get().read() };
        barrier();
    }

    #[inline(always)]
    fn exchange(&self, old: T, new: T) -> (u64, bool) {
        const { assert!(size_of::<T>() == 8 && align_of::<T>() == 8) };
        let [old, new] = [old, new].map(bytemuck::cast);
        // SAFETY: `T` is one aligned word.
        unsafe {
            atomic_cxchg::<u64, { AtomicOrdering::SeqCst }, { AtomicOrdering::SeqCst }>(
                self.0.get().cast(),
                old,
                new,
            )
        }
    }

    /// Stores `new` if the word is still `old`. Returns the word as it then stands.
    #[inline(always)]
    pub fn replace(&self, old: T, new: T) -> T {
        let (found, swapped) = self.exchange(old, new);
        if swapped { new } else { bytemuck::cast(found) }
    }

    /// The same, and says whether it was this call that stored it.
    #[inline(always)]
    pub fn claim(&self, old: T, new: T) -> bool {
        self.exchange(old, new).1
    }
}

impl Shared<u64> {
    #[inline(always)]
    pub fn increment(&self) {
        // SAFETY: the word is valid and aligned.
        unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(self.0.get(), 1) };
    }
}

#[inline(always)]
fn barrier() {
    // SAFETY: no instruction.
    unsafe { core::arch::asm!("", options(nostack)) };
}

/// A value that only this CPU writes.
#[repr(transparent)]
pub struct Own<T>(UnsafeCell<T>);

// SAFETY: each CPU is handed only its own.
unsafe impl<T> Sync for Own<T> {}

impl<T> Own<T> {
    #[inline(always)]
    pub fn view(&self) -> &T {
        // SAFETY: no caller changes a value while it views it.
        unsafe { &*self.0.get() }
    }

    #[inline(always)]
    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: XDP programs do not nest, and no caller changes a value from within its own change.
        change(unsafe { &mut *self.0.get() })
    }
}

/// Reads a word that the daemon switches, exactly once.
#[inline(always)]
pub fn read_once<T: Copy>(word: &T) -> T {
    // SAFETY: a reference is valid and aligned.
    unsafe { core::ptr::read_volatile(word) }
}

/// Hides a value's origin from LLVM, which would otherwise drop a bounds check that the verifier needs to see.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: no instruction.
    unsafe { core::arch::asm!("/* {0} */", inout(reg) value, options(pure, nomem, nostack)) };
    value
}

/// Copies by words. LLVM would call a `memmove` that goes byte by byte, as it cannot tell that the two are apart.
#[inline(always)]
pub fn copy_words<T: Pod, const WORDS: usize>(from: &T, to: &mut T) {
    const { assert!(size_of::<T>() == 4 * WORDS) };
    let (from, to) = (core::ptr::from_ref(from).cast::<u32>(), core::ptr::from_mut(to).cast::<u32>());
    for word in 0..WORDS {
        // SAFETY: both have that many words, and the target allows any alignment.
        unsafe { to.add(word).write_unaligned(opaque(from.add(word).read_unaligned() as usize) as u32) };
    }
}

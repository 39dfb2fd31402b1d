//! Words that other CPUs and the daemon read and write at the same time.

use core::cell::UnsafeCell;
use core::intrinsics::{AtomicOrdering, atomic_cxchg};

use lb_common::entry::Entry;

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

impl Shared<Entry> {
    /// Stores `new` if the entry is still `old`. Returns the entry as it then stands.
    #[inline(always)]
    pub fn replace(&self, old: Entry, new: Entry) -> Entry {
        // SAFETY: an `Entry` is one aligned `u64`.
        let (found, swapped) = unsafe {
            atomic_cxchg::<u64, { AtomicOrdering::SeqCst }, { AtomicOrdering::SeqCst }>(
                self.0.get().cast(),
                old.0,
                new.0,
            )
        };
        if swapped { new } else { Entry(found) }
    }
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

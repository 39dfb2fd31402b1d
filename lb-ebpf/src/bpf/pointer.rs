//! Pointers into maps.

use core::intrinsics::{AtomicOrdering, atomic_cxchg, atomic_xadd};

use bytemuck::Pod;
use lb_common::flow::{Address, FlowHasher, HashKey};

use super::hint::{cold_path, opaque};

/// Points to a value in a map, which other CPUs and the daemon may write at any time. So it never gives out a reference:
/// values are only copied in and out.
#[repr(transparent)]
pub struct Ptr<T>(*mut T);

impl<T> Clone for Ptr<T> {
    #[inline(always)]
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<T> {}

/// The pointer to a field: `field!(path, mtu)`.
macro_rules! field {
    ($pointer:expr, $($name:ident).+) => {{
        let whole = $crate::bpf::pointer::Ptr::raw($pointer);
        // SAFETY: a field is as valid as the value that it lies in, and no reference is made.
        unsafe { $crate::bpf::pointer::Ptr::new(&raw mut (*whole).$($name).+) }
    }};
}
pub(crate) use field;

impl<T> Ptr<T> {
    /// # Safety
    /// `raw` must be aligned, and point to a `T` that lasts until the program ends.
    #[inline(always)]
    pub unsafe fn new(raw: *mut T) -> Self {
        Self(raw)
    }

    #[inline(always)]
    pub fn raw(self) -> *mut T {
        self.0
    }
}

impl<T: Pod> Ptr<T> {
    /// Reads a word that changes in place: whole, and exactly once.
    #[inline(always)]
    pub fn load(self) -> T {
        const { assert!(size_of::<T>() <= 8 && size_of::<T>() == align_of::<T>()) };
        // SAFETY: the pointer is valid and aligned, and any bytes are a `T`.
        unsafe { self.0.read_volatile() }
    }

    #[inline(always)]
    pub fn store(self, value: T) {
        const { assert!(size_of::<T>() <= 8 && size_of::<T>() == align_of::<T>()) };
        // SAFETY: as in `load`.
        unsafe { self.0.write_volatile(value) }
    }

    /// Reads a value that does not change while a packet uses it. LLVM may move, repeat or omit the read.
    #[inline(always)]
    pub fn read(self) -> T {
        self.read_at(0)
    }

    /// The same, for some of its bytes.
    #[inline(always)]
    pub fn read_at<Part: Pod>(self, offset: usize) -> Part {
        assert!(offset + size_of::<Part>() <= size_of::<T>());
        // SAFETY: the part lies within the value, and any bytes are a `Part`.
        unsafe { self.0.byte_add(offset).cast::<Part>().read_unaligned() }
    }

    #[inline(always)]
    pub fn write(self, value: T) {
        self.write_at(0, value);
    }

    #[inline(always)]
    pub fn write_at<Part: Pod>(self, offset: usize, part: Part) {
        assert!(offset + size_of::<Part>() <= size_of::<T>());
        // SAFETY: as in `read_at`; any bytes are a `T` too.
        unsafe { self.0.byte_add(offset).cast::<Part>().write_unaligned(part) }
    }

    /// One of its 64-bit words, for a copy. LLVM would turn plain reads into a `memmove` that goes byte by byte.
    #[inline(always)]
    pub fn word(self, index: usize) -> u64 {
        opaque(self.read_at(8 * index)) as u64
    }

    #[inline(always)]
    pub fn copy_from(self, other: Self) {
        const { assert!(size_of::<T>().is_multiple_of(8)) };
        (0..size_of::<T>() / 8).for_each(|index| self.write_at(8 * index, other.word(index)));
    }

    /// Changes a word that only this CPU writes. `change` works on a copy.
    #[inline(always)]
    pub fn update<R>(self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut value = self.read();
        let result = change(&mut value);
        self.write(value);
        result
    }

    /// Stores `new` if the word is still `old`. Returns what it found. It is a full memory barrier.
    #[inline(always)]
    pub fn compare_exchange(self, old: T, new: T) -> T {
        const { assert!(size_of::<T>() == 8 && align_of::<T>() == 8) };
        let (old, new) = (bytemuck::cast(old), bytemuck::cast(new));
        // SAFETY: `T` is one aligned word.
        let (found, _) = unsafe {
            atomic_cxchg::<u64, { AtomicOrdering::SeqCst }, { AtomicOrdering::SeqCst }>(
                self.0.cast(),
                old,
                new,
            )
        };
        bytemuck::cast(found)
    }
}

impl Ptr<u64> {
    /// For a counter that only this CPU writes.
    #[inline(always)]
    pub fn add(self, amount: u64) {
        self.store(self.load().wrapping_add(amount));
    }

    /// For a counter that any CPU may write. Returns what it held.
    #[inline(always)]
    pub fn add_atomically(self, amount: u64) -> u64 {
        // SAFETY: the word is valid and aligned.
        unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::SeqCst }>(self.0, amount) }
    }
}

/// By halves. For a whole address LLVM would call a `memmove` that goes byte by byte.
impl Ptr<Address> {
    #[inline(always)]
    pub fn address(self) -> Address {
        Address::from_halves([self.read_at(0), self.read_at(8)])
    }

    #[inline(always)]
    pub fn set_address(self, address: &Address) {
        let [front, back] = address.halves();
        self.write_at(0, front);
        self.write_at(8, back);
    }
}

impl FlowHasher for Ptr<HashKey> {
    #[inline(always)]
    fn key_word(&self, index: usize) -> u64 {
        self.read_at(8 * index)
    }
}

impl<T, const N: usize> Ptr<[T; N]> {
    #[inline(always)]
    pub fn get(self, index: usize) -> Option<Ptr<T>> {
        let index = opaque(index);
        if index >= N {
            cold_path();
            return None;
        }
        // SAFETY: the element lies within the array.
        Some(Ptr(unsafe { self.0.cast::<T>().add(index) }))
    }

    /// The same as `at(offset / size_of::<T>())`, which saves a shift.
    #[inline(always)]
    pub fn at_byte(self, offset: usize) -> Ptr<T> {
        const { assert!(N.is_power_of_two() && size_of::<T>().is_power_of_two()) };
        // SAFETY: the mask leaves the offset of an element.
        Ptr(unsafe { self.0.cast::<T>().byte_add(offset & ((N - 1) * size_of::<T>())) })
    }

    /// Takes the array for one of `Part`, and gives the element at `index`, which wraps around.
    #[inline(always)]
    pub fn part_at<Part: Pod>(self, index: usize) -> Ptr<Part> {
        const { assert!(size_of::<[T; N]>().is_power_of_two() && align_of::<T>() >= size_of::<Part>()) };
        // SAFETY: the element lies within the array, and is aligned.
        Ptr(unsafe { self.0.cast::<Part>().add(index % (size_of::<[T; N]>() / size_of::<Part>())) })
    }

    /// The element at `index % N`, which needs no branch.
    #[inline(always)]
    pub fn at(self, index: usize) -> Ptr<T> {
        const { assert!(N.is_power_of_two()) };
        // SAFETY: as in `get`.
        Ptr(unsafe { self.0.cast::<T>().add(index % N) })
    }
}

//! The maps and numbers that the daemon links in; see `lb_common::symbol`.

use core::arch::asm;
use core::marker::PhantomData;

use aya_ebpf::helpers::generated::{bpf_map_lookup_elem, bpf_ringbuf_output};
use lb_common::counters::DropReason;
use lb_common::symbol::Symbol;

use super::frame::Frame;
use super::hint::{cold_path, opaque};
use super::pointer::Ptr;

/// What the daemon has put in place of a mark.
#[inline(always)]
pub fn linked<const MARK: u64>() -> usize {
    let value;
    // SAFETY: it only loads a constant. It is not `pure`, or LLVM would keep the result in a register for later uses.
    unsafe { asm!("{0} = {1} ll", out(reg) value, const MARK, options(nomem, nostack)) };
    value
}

/// The same, for a number that the daemon has given as a `u32`.
#[inline(always)]
pub fn linked_u32<const MARK: u64>() -> u32 {
    let value = linked::<MARK>();
    // SAFETY: the daemon links these symbols from 32-bit numbers. Knowing that spares LLVM two shifts at each use.
    unsafe { core::hint::assert_unchecked(u32::try_from(value).is_ok()) };
    value as u32
}

/// An array of one value, reached by its address.
///
/// The daemon gives each symbol a map with the type that is declared for it, and the verifier refuses any access
/// outside the map.
pub struct Value<T, const MARK: u64>(PhantomData<T>);

impl<T, const MARK: u64> Value<T, MARK> {
    #[inline(always)]
    pub fn get() -> Ptr<T> {
        let address: *mut T;
        // SAFETY: as in `linked`; the value lasts as long as the program.
        unsafe {
            asm!("{0} = {1} ll", out(reg) address, const MARK, options(nomem, nostack));
            Ptr::new(address)
        }
    }

    /// For a value that consists of `len` times `T`.
    #[inline(always)]
    pub fn element(index: usize, len: usize) -> Result<Ptr<T>, DropReason> {
        let index = opaque(index);
        // SAFETY: the element lies within the value.
        if index < len { Ok(unsafe { Ptr::new(Self::get().raw().add(index)) }) } else { map_fault() }
    }
}

/// An array of `T`, reached by a lookup that the verifier inlines.
pub struct Array<T, const MARK: u64>(PhantomData<T>);

impl<T, const MARK: u64> Array<T, MARK> {
    #[inline(always)]
    pub fn get(index: u32) -> Result<Ptr<T>, DropReason> {
        // SAFETY: an array's key is a `u32`, and its values last as long as the program.
        unsafe {
            let value = bpf_map_lookup_elem(linked::<MARK>() as *mut _, (&raw const index).cast());
            if value.is_null() { map_fault() } else { Ok(Ptr::new(value.cast())) }
        }
    }
}

#[inline(always)]
fn map_fault<T>() -> Result<T, DropReason> {
    cold_path();
    Err(DropReason::MapFault)
}

/// A ring buffer that the daemon reads.
pub struct Ring<const MARK: u64>;

impl<const MARK: u64> Ring<MARK> {
    /// Sends the `len` bytes from `start` on. False if there is no room.
    #[inline(always)]
    pub fn send<T>(start: Ptr<T>, len: usize) -> bool {
        // SAFETY: the helper only reads, and the verifier refuses a length that leads out of the map's value.
        unsafe { bpf_ringbuf_output(linked::<MARK>() as *mut _, start.raw().cast(), len as u64, 0) == 0 }
    }
}

/// Goes on in the stage with this slot. It returns only if the slot is empty.
///
/// The kernel makes it a direct jump if it sees a constant slot, and assembly keeps LLVM from merging calls.
#[inline(always)]
pub fn tail_call<const SLOT: u32>(frame: &mut Frame) {
    // SAFETY: helper 12 is `bpf_tail_call`, which takes these three and clobbers no more than any call.
    unsafe {
        asm!(
            "r2 = {stages} ll", "r3 = {slot}", "call 12",
            stages = const Symbol::Stages.mark(), slot = const SLOT,
            inout("r1") frame.raw() => _, out("r0") _, out("r2") _, out("r3") _, out("r4") _, out("r5") _,
            options(nostack),
        );
    }
}

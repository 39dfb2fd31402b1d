//! Checked access to the bytes of a frame.

use core::arch::asm;
use core::intrinsics::is_val_statically_known;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::null_mut;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use lb_common::counters::DropReason;
use network_types::ip::{Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use super::hint::{cold_path, opaque};
use super::pointer::Ptr;
use super::socket::Aligned;

/// A type that may be laid over any bytes of a frame.
///
/// # Safety
/// It must have alignment 1 and no invalid bit pattern.
pub unsafe trait Wire {}

macro_rules! wire {
    ($($header:ty),*) => {$(
        const _: () = assert!(align_of::<$header>() == 1);
        // SAFETY: made of integers only, and its alignment is asserted above.
        unsafe impl Wire for $header {}
    )*};
}
wire!(Ipv4Hdr, Ipv6Hdr, UdpHdr);
// SAFETY: bytes have alignment 1 and any value.
unsafe impl<const N: usize> Wire for [u8; N] {}

/// The first buffer of a frame; `packet::pull` sees to it that it holds the headers. A program has only one, so borrowing
/// it keeps the references into the frame apart.
pub struct Frame {
    context: *mut xdp_md,
    start: *mut u8,
    end: *mut u8,
    /// Bytes that `require` has found to be there.
    checked_len: usize,
}

impl Frame {
    #[inline(always)]
    pub fn new(context: XdpContext) -> Self {
        let mut frame = Self { context: context.ctx, start: null_mut(), end: null_mut(), checked_len: 0 };
        frame.reload();
        frame
    }

    /// Reads the frame's bounds again. That is needed after a resize, and elsewhere frees two registers until here.
    #[inline(always)]
    pub fn reload(&mut self) {
        self.checked_len = 0;
        // SAFETY: `data` and `data_end` lie at offsets 0 and 4. The kernel widens these loads to whole pointers,
        // which LLVM would truncate again if it saw them as 32-bit.
        unsafe {
            asm!(
                "{start} = *(u32 *)({context} + 0)",
                context = in(reg) self.context, start = lateout(reg) self.start, options(pure, readonly, nostack),
            );
            asm!(
                "{end} = *(u32 *)({context} + 4)",
                context = in(reg) self.context, end = lateout(reg) self.end, options(pure, readonly, nostack),
            );
        }
    }

    #[inline(always)]
    pub(super) fn raw(&self) -> *mut xdp_md {
        self.context
    }

    /// Whether the first buffer has `len` bytes. If so, constant offsets within them need no check of their own.
    #[inline(always)]
    pub fn require(&mut self, len: usize) -> bool {
        if self.start.wrapping_add(len) > self.end {
            cold_path();
            return false;
        }
        self.checked_len = len;
        true
    }

    #[inline(always)]
    fn pointer<T: Wire>(&self, offset: usize) -> Option<*mut T> {
        let mut at = self.start.wrapping_add(offset);
        let is_checked = offset + size_of::<T>() <= self.checked_len;
        if is_val_statically_known(is_checked) && is_checked {
            return Some(non_null(at));
        }
        if !is_val_statically_known(offset) {
            // SAFETY: no instruction. It makes LLVM check the very pointer that it then uses, as the verifier requires.
            unsafe { asm!("/* {0} */", inout(reg) at, options(pure, readonly, nostack)) };
        }
        if at.wrapping_add(size_of::<T>()) > self.end {
            cold_path();
            return None;
        }
        Some(non_null(at))
    }

    #[inline(always)]
    pub fn get<T: Wire>(&self, offset: usize) -> Option<&T> {
        // SAFETY: in bounds, `T` fits any bytes, and the frame cannot move while it is borrowed.
        self.pointer::<T>(offset).map(|at| unsafe { &*at })
    }

    #[inline(always)]
    pub fn get_mut<T: Wire>(&mut self, offset: usize) -> Result<&mut T, DropReason> {
        // SAFETY: as in `get`, and the borrow is exclusive.
        self.pointer::<T>(offset).map(|at| unsafe { &mut *at }).ok_or(DropReason::Truncated)
    }

    #[inline(always)]
    pub fn buffers(&self) -> Buffers<'_> {
        Buffers(self.context, PhantomData)
    }

    #[inline(always)]
    pub fn first_len(&self) -> usize {
        self.end.addr().wrapping_sub(self.start.addr())
    }

    /// Of all its buffers.
    #[inline(always)]
    pub fn len(&self) -> usize {
        // SAFETY: the context is the program's own.
        unsafe { bpf_xdp_get_buff_len(self.context) as usize }
    }

    #[inline(always)]
    pub fn ingress_ifindex(&self) -> u32 {
        // SAFETY: the context is the program's own.
        unsafe { (*self.context).ingress_ifindex }
    }

    /// Adds `bytes` at the front, or removes them if negative.
    #[inline(always)]
    pub fn grow_front(&mut self, bytes: i32) -> Result<(), DropReason> {
        // SAFETY: the exclusive borrow shows that no reference into the frame remains.
        let status = unsafe { bpf_xdp_adjust_head(self.context, -bytes) };
        self.resized(status)
    }

    #[inline(always)]
    pub fn set_len(&mut self, len: usize) -> Result<(), DropReason> {
        // SAFETY: as in `grow_front`.
        let status = unsafe { bpf_xdp_adjust_tail(self.context, len as i32 - self.len() as i32) };
        self.resized(status)
    }

    /// Replaces the first `len` bytes, in all buffers. False if the frame or `from` has fewer.
    #[inline(always)]
    pub fn overwrite<const N: usize>(&mut self, len: u32, from: Ptr<[u8; N]>) -> bool {
        // As in `Buffers::copy`.
        let last = opaque(len.wrapping_sub(1) as usize);
        // SAFETY: `from` has that many bytes, and the exclusive borrow shows that no reference into the frame remains.
        last < N && unsafe { bpf_xdp_store_bytes(self.context, 0, from.raw().cast(), last as u32 + 1) } == 0
    }

    #[inline(always)]
    fn resized(&mut self, status: i64) -> Result<(), DropReason> {
        self.reload();
        if status != 0 {
            cold_path();
            return Err(DropReason::NoHeadroom);
        }
        Ok(())
    }
}

/// Spares a test for null where the pointer goes into an `Option` of a reference.
#[inline(always)]
fn non_null<T>(within_frame: *mut u8) -> *mut T {
    // SAFETY: no frame lies at address zero.
    unsafe { core::hint::assert_unchecked(!within_frame.is_null()) };
    within_frame.cast()
}

/// Reads a frame in all its buffers. It is one word, so a function that is not inlined can take it in a register.
#[derive(Clone, Copy)]
pub struct Buffers<'frame>(*mut xdp_md, PhantomData<&'frame Frame>);

impl Buffers<'_> {
    /// A copy of a header, wherever it lies.
    #[inline(always)]
    pub fn peek<T: Wire>(self, offset: usize) -> Option<Aligned<T>> {
        let mut copy = MaybeUninit::<Aligned<T>>::uninit();
        // SAFETY: the helper fills all of the `T` if it succeeds, and a `T` fits any bytes.
        unsafe {
            let status =
                bpf_xdp_load_bytes(self.0, offset as u32, copy.as_mut_ptr().cast(), size_of::<T>() as u32);
            if status == 0 { Some(copy.assume_init()) } else { None }
        }
    }

    /// False if the frame has fewer bytes, or `to` has no room for them.
    #[inline(always)]
    pub fn copy<const N: usize>(self, offset: usize, len: u32, to: Ptr<[u8; N]>) -> bool {
        // In this form the verifier sees that the length is not zero.
        let last = opaque(len.wrapping_sub(1) as usize);
        // SAFETY: `to` has room.
        last < N
            && unsafe { bpf_xdp_load_bytes(self.0, offset as u32, to.raw().cast(), last as u32 + 1) } == 0
    }
}

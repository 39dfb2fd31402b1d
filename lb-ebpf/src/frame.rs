//! Checked access to the bytes of a frame.

use core::arch::asm;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use lb_common::counters::DropReason;
use network_types::ip::{Ipv4Hdr, Ipv6Hdr};
use network_types::udp::UdpHdr;

use crate::shared::{Shared, opaque};

/// The program's context, from which a function that is not inlined makes its own view of the frame.
#[derive(Clone, Copy)]
pub struct Context(*mut xdp_md);

impl Context {
    #[inline(always)]
    pub fn new(context: &XdpContext) -> Self {
        Self(context.ctx)
    }

    #[inline(always)]
    pub fn raw(self) -> *mut core::ffi::c_void {
        self.0.cast()
    }

    /// The verifier refuses a program that uses one view after another has resized the frame.
    #[inline(always)]
    pub fn frame(self) -> Frame {
        Frame::of(self.0)
    }
}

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

/// The first buffer of a frame, which holds all its headers.
pub struct Frame {
    context: *mut xdp_md,
    start: *mut u8,
    end: *mut u8,
}

impl Frame {
    #[inline(always)]
    pub fn context(&self) -> Context {
        Context(self.context)
    }

    #[inline(always)]
    fn of(context: *mut xdp_md) -> Self {
        let (start, end);
        // SAFETY: `data` and `data_end` lie at offsets 0 and 4. The kernel widens these loads to whole pointers,
        // which LLVM would truncate again if it saw them as 32-bit.
        unsafe {
            asm!(
                "{start} = *(u32 *)({context} + 0)",
                "{end} = *(u32 *)({context} + 4)",
                context = in(reg) context, start = out(reg) start, end = lateout(reg) end,
                options(nostack),
            );
        }
        Self { context, start, end }
    }

    #[inline(always)]
    fn pointer<T: Wire>(&self, offset: usize) -> Option<*mut T> {
        let mut at = self.start.wrapping_add(offset);
        // SAFETY: no instruction. It makes LLVM check the very pointer that it then uses, as the verifier requires.
        unsafe { asm!("/* {0} */", inout(reg) at, options(pure, readonly, nostack)) };
        (at.wrapping_add(size_of::<T>()) <= self.end).then_some(at.cast())
    }

    #[inline(always)]
    pub fn get<T: Wire>(&self, offset: usize) -> Option<&T> {
        // SAFETY: in bounds, `T` fits any bytes, and the frame cannot move while it is borrowed.
        self.pointer::<T>(offset).map(|at| unsafe { &*at })
    }

    /// Room for a header that is being written.
    #[inline(always)]
    pub fn place<T: Wire>(&mut self, offset: usize) -> Result<&mut T, DropReason> {
        // SAFETY: as in `get`, and the borrow is exclusive.
        self.pointer::<T>(offset).map(|at| unsafe { &mut *at }).ok_or(DropReason::Truncated)
    }

    /// Copies `len` bytes, from whichever buffers they lie in.
    #[inline(always)]
    pub fn copy<const N: usize>(
        &self,
        offset: usize,
        len: u32,
        to: &Shared<[u8; N]>,
    ) -> Result<(), DropReason> {
        // In this form the verifier sees that the length is not zero.
        let last = opaque(len.wrapping_sub(1) as usize);
        // SAFETY: `to` has room, and no reference to its inside exists.
        let is_copied = last < N
            && unsafe {
                bpf_xdp_load_bytes(self.context, offset as u32, to.address().cast(), last as u32 + 1)
            } == 0;
        if is_copied { Ok(()) } else { Err(DropReason::TooBigUnanswered) }
    }

    /// The reverse of `copy`.
    #[inline(always)]
    pub fn store<const N: usize>(
        &mut self,
        offset: usize,
        len: u32,
        from: &Shared<[u8; N]>,
    ) -> Result<(), DropReason> {
        let last = opaque(len.wrapping_sub(1) as usize);
        // SAFETY: `from` has that many bytes, and the exclusive borrow shows that no reference into the frame remains.
        let is_stored = last < N
            && unsafe {
                bpf_xdp_store_bytes(self.context, offset as u32, from.address().cast(), last as u32 + 1)
            } == 0;
        if is_stored { Ok(()) } else { Err(DropReason::NoHeadroom) }
    }

    #[inline(always)]
    pub fn first_len(&self) -> usize {
        self.end.addr().wrapping_sub(self.start.addr())
    }

    /// Whether the whole frame, in all its buffers, has `len` bytes.
    #[inline(always)]
    pub fn holds(&self, len: usize) -> bool {
        self.first_len() >= len || self.len() >= len
    }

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

    #[inline(always)]
    fn resized(&mut self, status: i64) -> Result<(), DropReason> {
        *self = Self::of(self.context);
        if status == 0 { Ok(()) } else { Err(DropReason::NoHeadroom) }
    }
}

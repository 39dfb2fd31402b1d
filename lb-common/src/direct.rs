//! The maps that the program reaches by their address, with no lookup.
//!
//! A lookup costs little once the verifier has inlined it, but LLVM must treat it as a call, which spills registers,
//! and its key goes through the stack. So each of these is an array of one large value. The object holds a mark in
//! place of its address, and the loader turns that into the instruction that gives a map value's address.

/// The verifier allows no variable offset from here on.
pub const MAX_BYTES: usize = 1 << 29;

#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direct {
    Directory,
    Services,
    Tables,
    Backends,
    Paths,
    Flows,
    OldFlows,
}

impl Direct {
    pub const fn mark(self) -> u64 {
        0x6c62_6d61_7000_0000 + self as u64
    }
}

//! Lets the runtime wait on descriptors that it has no type for.

use std::io;
use std::os::fd::AsRawFd;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// # Safety
/// The type must own one descriptor, and keep it open until it is dropped.
pub unsafe trait OwnsFd: AsRawFd {}

// SAFETY: it is the descriptor's owner.
unsafe impl OwnsFd for std::os::fd::OwnedFd {}
// SAFETY: it wraps one owned socket, and has no way to close or replace it.
unsafe impl OwnsFd for netlink_sys::Socket {}

pub fn readable<T: OwnsFd>(source: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: by `OwnsFd`.
    Ok(unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) }?)
}

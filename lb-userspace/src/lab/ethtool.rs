//! An interface's offloads.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

/// Each is the number of the ethtool command that sets it.
#[derive(Clone, Copy)]
pub enum Offload {
    Checksums = 0x17,
    Gro = 0x2c,
}

impl Offload {
    pub(super) fn set(self, interface: &str, on: bool) -> io::Result<()> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let mut value = [self as u32, on.into()];
        let mut name = [0; libc::IFNAMSIZ];
        name.iter_mut()
            .zip(interface.bytes().take(libc::IFNAMSIZ - 1))
            .for_each(|(to, from)| *to = from as libc::c_char);
        let mut request = libc::ifreq {
            ifr_name: name,
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
        };
        // SAFETY: these commands read two words at `ifru_data`, which outlive the call.
        let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}

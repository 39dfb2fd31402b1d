//! A socket that sends to a MAC address of our choice, and receives before the host's IP stack can refuse.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use lb_common::path::vlan_tag;
use lb_model::hop::Mac;
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EtherType(u16);

impl EtherType {
    pub const IPV4: Self = Self(0x0800);
    pub const ARP: Self = Self(0x0806);
    pub const IPV6: Self = Self(0x86dd);

    pub fn of(ip: IpAddr) -> Self {
        if ip.is_ipv4() { Self::IPV4 } else { Self::IPV6 }
    }
}

/// One condition on a packet, by its offset from the network header.
#[derive(Clone, Copy)]
pub enum Filter {
    Byte { at: u32, is: u8 },
    Word { at: u32, from: u16, to: u16 },
}

/// Classic BPF that takes what meets every condition.
fn compile(filters: &[Filter]) -> Vec<SockFilter> {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET};
    let plain = |code: u32, operand| SockFilter::new(code as u16, 0, 0, operand);
    // Each test either skips the rejection after it, or runs into it.
    let require = |test: u32, operand, holds: bool| {
        [SockFilter::new((BPF_JMP | test) as u16, holds.into(), (!holds).into(), operand), plain(BPF_RET, 0)]
    };
    let mut program = Vec::new();
    for &filter in filters {
        match filter {
            Filter::Byte { at, is } => {
                program.push(plain(BPF_LD | BPF_B | BPF_ABS, at));
                program.extend(require(BPF_JEQ, is.into(), true));
            }
            Filter::Word { at, from, to } => {
                program.push(plain(BPF_LD | BPF_H | BPF_ABS, at));
                program.extend(require(BPF_JGE, from.into(), true));
                program.extend(require(BPF_JGT, to.into(), false));
            }
        }
    }
    program.push(plain(BPF_RET, u32::MAX));
    program
}

/// It does not block. The kernel adds and strips the Ethernet header.
pub struct PacketSocket(Socket);

fn link_address(ifindex: u32, ether_type: EtherType, mac: Mac) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is a socket address of this platform.
    let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = ether_type.0.to_be();
    address.sll_ifindex = ifindex as i32;
    address.sll_halen = 6;
    address.sll_addr[..6].copy_from_slice(&mac.0);
    // SAFETY: the storage holds an address of this family and length.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }
}

impl PacketSocket {
    /// Receives nothing.
    pub fn sender() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        socket.set_send_buffer_size(4 << 20)?;
        Ok(Self(socket))
    }

    /// Receives on every interface.
    pub fn listen(ether_type: EtherType, filters: &[Filter]) -> io::Result<Self> {
        let socket = Self::sender()?;
        socket.0.attach_filter(&compile(filters))?;
        // Answers to thousands of probes may come at once. Without the privilege, the default size will do.
        nix::sys::socket::setsockopt(&socket.0, nix::sys::socket::sockopt::RcvBufForce, &(4 << 20)).ok();
        socket.0.bind(&link_address(0, ether_type, Mac::BROADCAST))?;
        Ok(socket)
    }

    pub fn send(&self, ifindex: u32, to: Mac, ether_type: EtherType, packet: &[u8]) -> io::Result<()> {
        self.0.send_to(packet, &link_address(ifindex, ether_type, to)).map(drop)
    }

    /// Has each CPU send on the queue with its own number.
    pub fn use_own_queue(&self) -> io::Result<()> {
        const QDISC_BYPASS: i32 = 20;
        let on = 1_i32;
        // SAFETY: the option is an integer, and is given with its length.
        let status = unsafe {
            libc::setsockopt(self.as_raw_fd(), libc::SOL_PACKET, QDISC_BYPASS, (&raw const on).cast(), 4)
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// With a VLAN tag, unless `vlan` is 0.
    pub fn send_tagged(
        &self,
        ifindex: u32,
        vlan: u16,
        to: Mac,
        ether_type: EtherType,
        packet: &[u8],
    ) -> io::Result<()> {
        if vlan == 0 {
            return self.send(ifindex, to, ether_type, packet);
        }
        let [kind, control] = vlan_tag(vlan);
        self.send(
            ifindex,
            to,
            EtherType(kind),
            &[&control.to_be_bytes(), &ether_type.0.to_be_bytes(), packet].concat(),
        )
    }

    /// The length of the next packet, and the interface that it came in on.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, u32)> {
        let (len, from) = recvfrom::<LinkAddr>(self.0.as_raw_fd(), buffer)?;
        Ok((len, from.map_or(0, |from| from.ifindex() as u32)))
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for PacketSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

// SAFETY: it wraps one owned socket, and has no way to close or replace it.
unsafe impl crate::readable::OwnsFd for PacketSocket {}

//! Where the checks that use the kernel's sockets are sent from.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use lb_model::hop::Way;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::{TcpSocket, TcpStream, UdpSocket};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub ip: IpAddr,
    pub vrf: Option<u32>,
}

impl Origin {
    pub fn of(way: &Way) -> Self {
        Self { ip: way.source, vrf: way.routing.vrf }
    }

    /// Bound, and not blocking.
    pub fn socket(self, kind: Type) -> io::Result<Socket> {
        self.open(kind, None)
    }

    fn open(self, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
        let address = SocketAddr::new(self.ip, 0);
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), protocol)?;
        if let Some(vrf) = self.vrf {
            // On Linux the option is the same in both families.
            socket.bind_device_by_index_v4(NonZeroU32::new(vrf))?;
        }
        if kind == Type::STREAM {
            // Each connect then picks a port with the destination in mind, so a large pool does not run out of them.
            setsockopt(&socket, sockopt::IpBindAddressNoPort, &true)?;
        }
        socket.bind(&address.into())?;
        Ok(socket)
    }

    pub async fn connect(self, target: SocketAddr) -> io::Result<TcpStream> {
        TcpSocket::from_std_stream(self.socket(Type::STREAM)?.into()).connect(target).await
    }

    pub fn udp(self) -> io::Result<UdpSocket> {
        UdpSocket::from_std(self.socket(Type::DGRAM)?.into())
    }

    /// A raw socket sends and receives datagrams by the same calls as one for UDP.
    pub fn raw(self, protocol: Protocol) -> io::Result<UdpSocket> {
        UdpSocket::from_std(self.open(Type::RAW, Some(protocol))?.into())
    }
}

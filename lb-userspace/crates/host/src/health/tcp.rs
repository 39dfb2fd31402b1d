//! The `tcp` check, and the connections of others.

use std::io;
use std::net::{IpAddr, SocketAddr};

use tokio::net::{TcpSocket, TcpStream};

use super::failure::Outcome;

pub async fn connect(source: IpAddr, target: SocketAddr) -> io::Result<TcpStream> {
    let socket = if target.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // The port is then chosen with the destination in mind, so a large pool does not run out of them.
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::IpBindAddressNoPort, &true)?;
    socket.bind(SocketAddr::new(source, 0))?;
    socket.connect(target).await
}

/// Ends with a reset, which leaves no `TIME_WAIT` on either side.
pub async fn check(source: IpAddr, target: SocketAddr) -> Outcome {
    Ok(connect(source, target).await?.set_zero_linger()?)
}

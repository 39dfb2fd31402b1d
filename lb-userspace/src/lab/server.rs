//! What a lab's backend runs. It says who it is.
//!
//! Over TCP it answers each byte with its number, and an HTTP request with its name. Over UDP it sends each datagram
//! back with its number in front.

use std::io;
use std::net::SocketAddr;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::task::JoinSet;

use super::{Host, RUNTIME};

/// Dropping it closes its sockets, as the death of a process would.
pub struct Server(JoinSet<io::Result<()>>);

impl Server {
    pub fn start(host: &Host, number: u8, addresses: &[SocketAddr]) -> Result<Self> {
        host.enter(|| {
            let _context = RUNTIME.enter();
            let mut tasks = JoinSet::new();
            for &address in addresses {
                let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                socket.bind(address)?;
                tasks.spawn(accept(socket.listen(4096)?, number));
                let datagrams = std::net::UdpSocket::bind(address)?;
                datagrams.set_nonblocking(true)?;
                nix::sys::socket::setsockopt(&datagrams, nix::sys::socket::sockopt::RcvBufForce, &(8 << 20))?;
                tasks.spawn(echo(UdpSocket::from_std(datagrams)?, number));
            }
            Ok(Self(tasks))
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        RUNTIME.block_on(self.0.shutdown());
    }
}

async fn accept(listener: TcpListener, number: u8) -> io::Result<()> {
    let mut connections = JoinSet::new();
    loop {
        if let Ok((stream, _)) = listener.accept().await {
            connections.spawn(answer(stream, number));
        }
        while connections.try_join_next().is_some() {}
    }
}

async fn answer(mut stream: TcpStream, number: u8) -> io::Result<()> {
    let mut buffer = vec![0; 8192];
    loop {
        let len = stream.read(&mut buffer).await?;
        if len == 0 {
            return Ok(());
        }
        if buffer[..len].starts_with(b"GET ") {
            let name = format!("backend {}\n", number + 1);
            let response = format!(
                "HTTP/1.1 200 OK\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{name}",
                name.len()
            );
            return stream.write_all(response.as_bytes()).await;
        }
        buffer[..len].fill(number);
        stream.write_all(&buffer[..len]).await?;
    }
}

async fn echo(socket: UdpSocket, number: u8) -> io::Result<()> {
    let mut buffer = vec![number; 1 << 16];
    loop {
        if let Ok((len, client)) = socket.recv_from(&mut buffer[1..]).await {
            socket.send_to(&buffer[..=len], client).await.ok();
        }
    }
}

//! The `tcp` check: a handshake that ends with a reset, which leaves no `TIME_WAIT` on either side.
//!
//! Opening, registering and closing a socket cost more than the handshake, so sockets are used again. They have an epoll
//! instance of their own, because tokio takes a socket that has once been disconnected as closed for good.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use socket2::{Socket, Type};
use tokio::sync::oneshot;

use super::origin::Origin;
use crate::readable::readable;

/// Sockets kept between checks. 5,000 checks a second use about 50 at once.
const MAX_IDLE: usize = 128;

pub struct Handshakes {
    epoll: Epoll,
    /// The sockets that are connecting. It is locked across a connect and across a poll, so that an event from before a
    /// connect never counts for it.
    waiting: Mutex<FxHashMap<RawFd, oneshot::Sender<EpollFlags>>>,
    /// With the address that each is bound to.
    idle: Mutex<Vec<(Origin, Socket)>>,
}

/// Forgets a socket's waiter, also when the check times out.
struct Waiter<'a>(&'a Handshakes, RawFd);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.waiting.lock().remove(&self.1);
    }
}

impl Handshakes {
    pub fn start() -> io::Result<Arc<Self>> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let events = readable(epoll.0.try_clone()?)?;
        let all = Arc::new(Self { epoll, waiting: Mutex::default(), idle: Mutex::default() });
        let polled = Arc::clone(&all);
        tokio::spawn(async move {
            while let Ok(mut ready) = events.readable().await {
                if !polled.deliver() {
                    ready.clear_ready();
                }
            }
        });
        Ok(all)
    }

    /// Returns whether more events may wait.
    fn deliver(&self) -> bool {
        let (mut events, mut waiting) = ([EpollEvent::empty(); 128], self.waiting.lock());
        let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        for event in &events[..count] {
            if let Some(waiter) = waiting.remove(&(event.data() as RawFd)) {
                waiter.send(event.events()).ok();
            }
        }
        count == events.len()
    }

    pub async fn check(&self, source: Origin, target: SocketAddr) -> io::Result<()> {
        // An idle socket fails if its address has left the host. A new one then gives the true error.
        let reused = self.take_idle(source).and_then(|socket| self.connect(socket, target).ok());
        let (socket, answer) = reused.map_or_else(|| self.connect(self.open(source)?, target), Ok)?;
        let waiter = Waiter(self, socket.as_raw_fd());
        let events = answer.await.map_err(io::Error::other)?;
        drop(waiter);
        if events != EpollFlags::EPOLLOUT {
            return Err(socket.take_error()?.unwrap_or_else(|| io::ErrorKind::ConnectionReset.into()));
        }
        let mut idle = self.idle.lock();
        if disconnect(&socket) {
            // The oldest goes, so that sockets of an address that is no longer used do not fill the list.
            if idle.len() == MAX_IDLE {
                idle.remove(0);
            }
            idle.push((source, socket));
        }
        Ok(())
    }

    fn take_idle(&self, source: Origin) -> Option<Socket> {
        let mut idle = self.idle.lock();
        let index = idle.iter().rposition(|(bound, _)| *bound == source)?;
        Some(idle.remove(index).1)
    }

    fn open(&self, source: Origin) -> io::Result<Socket> {
        let socket = source.socket(Type::STREAM)?;
        socket.set_linger(Some(std::time::Duration::ZERO))?;
        let interest = EpollFlags::EPOLLOUT | EpollFlags::EPOLLET;
        self.epoll.add(&socket, EpollEvent::new(interest, socket.as_raw_fd() as u64))?;
        Ok(socket)
    }

    fn connect(
        &self,
        socket: Socket,
        target: SocketAddr,
    ) -> io::Result<(Socket, oneshot::Receiver<EpollFlags>)> {
        // The reset then takes the place of the handshake's last ACK, and the server has no connection to accept.
        socket.set_tcp_quickack(false)?;
        let (mut waiting, (tell, answer)) = (self.waiting.lock(), oneshot::channel());
        match socket.connect(&target.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => waiting.insert(socket.as_raw_fd(), tell),
        };
        Ok((socket, answer))
    }
}

/// Sends a reset, and leaves the socket ready for another connect. Returns whether that worked.
fn disconnect(socket: &Socket) -> bool {
    let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as libc::sa_family_t, sa_data: [0; 14] };
    // SAFETY: the address is valid for the length that is given.
    unsafe {
        libc::connect(socket.as_raw_fd(), &raw const nowhere, size_of_val(&nowhere) as libc::socklen_t) == 0
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, TcpListener};

    use socket2::Domain;

    use super::*;

    #[tokio::test]
    async fn a_socket_that_is_used_again_gives_each_target_its_own_result() {
        let (handshakes, source) =
            (Handshakes::start().unwrap(), Origin { ip: Ipv4Addr::LOCALHOST.into(), vrf: None });
        let open = TcpListener::bind((source.ip, 0)).unwrap();
        // It holds a port, and does not listen.
        let closed = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        closed.bind(&SocketAddr::new(source.ip, 0).into()).unwrap();
        for _ in 0..3 {
            for _ in 0..3 {
                handshakes.check(source, open.local_addr().unwrap()).await.unwrap();
            }
            assert_eq!(handshakes.idle.lock().len(), 1);
            let refused = handshakes.check(source, closed.local_addr().unwrap().as_socket().unwrap()).await;
            assert_eq!(refused.unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
        }
    }
}

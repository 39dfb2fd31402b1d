//! TCP connections that are held open, to see whether they break.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use super::Host;

/// Long enough for several retransmissions on a busy machine.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Connection {
    pub stream: TcpStream,
    /// The number of the server that answered first.
    pub backend: usize,
}

impl Connection {
    /// In the calling thread's namespace.
    pub fn open(vip: SocketAddr, from: Option<SocketAddr>) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(vip), Type::STREAM, None)?;
        if let Some(from) = from {
            socket.set_reuse_address(true)?;
            socket.bind(&from.into())?;
        }
        socket.connect_timeout(&vip.into(), REPLY_TIMEOUT)?;
        let mut connection = Self { stream: socket.into(), backend: 0 };
        connection.ask()?;
        connection.backend = connection.hear(REPLY_TIMEOUT)?;
        Ok(connection)
    }

    fn ask(&mut self) -> io::Result<()> {
        self.stream.write_all(b"?")
    }

    fn hear(&mut self, limit: Duration) -> io::Result<usize> {
        let mut number = [0];
        self.stream.set_read_timeout(Some(limit.max(Duration::from_millis(1))))?;
        self.stream.read_exact(&mut number)?;
        Ok(number[0].into())
    }

    /// Fails if the connection is broken.
    pub fn exchange(&mut self) -> io::Result<usize> {
        self.ask()?;
        self.hear(REPLY_TIMEOUT)
    }
}

#[derive(Default)]
pub struct Crowd(pub Vec<Connection>);

impl Crowd {
    pub fn open(client: &Host, vip: SocketAddr, count: usize) -> Result<Self> {
        let open = |_| Connection::open(vip, None).with_context(|| format!("cannot connect to {vip}"));
        client.enter(|| (0..count).map(open).collect()).map(Self)
    }

    /// Sends a byte over each connection. Drops those that fail or are answered by another server, and counts them.
    pub fn count_broken(&mut self) -> usize {
        let (before, deadline) = (self.0.len(), Instant::now() + REPLY_TIMEOUT);
        let mut working = Vec::with_capacity(before);
        // In batches, which the queues of veth can hold.
        while !self.0.is_empty() {
            let mut batch: Vec<_> = self.0.drain(..self.0.len().min(100)).collect();
            batch.retain_mut(|it| it.ask().is_ok());
            batch.retain_mut(|it| {
                it.hear(deadline.saturating_duration_since(Instant::now()))
                    .is_ok_and(|number| number == it.backend)
            });
            working.append(&mut batch);
        }
        self.0 = working;
        before - self.0.len()
    }

    /// How many connections each of the first `backends` servers has.
    pub fn spread(&self, backends: usize) -> Vec<usize> {
        (0..backends).map(|backend| self.0.iter().filter(|it| it.backend == backend).count()).collect()
    }
}

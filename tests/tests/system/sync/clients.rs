//! Thousands of HTTP connections to nginx, which answers with its backend's number. One process could not hold both ends.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use lb_tests::{Host, Nginx};
use socket2::{Domain, Socket, Type};

/// Long enough for several retransmissions on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(30);
/// The packets that are sent in a row, which the queues of veth can hold.
const BATCH: usize = 100;

pub fn serve(backend: &Host, number: usize, ports: impl Iterator<Item = u16>) -> Nginx {
    let listen = |port| format!("listen {port} backlog=4096; listen [::]:{port} backlog=4096; ");
    let keys = "keepalive_timeout 1h; client_header_timeout 1h";
    Nginx::start(
        backend,
        &format!("{} {keys}; return 200 '#{number}';", ports.map(listen).collect::<String>()),
    )
}

struct Client {
    stream: TcpStream,
    vip: SocketAddr,
    /// None until it has answered.
    backend: Option<u8>,
}

impl Client {
    fn ask(&mut self, deadline: Instant) -> Option<()> {
        self.stream.set_write_timeout(Some(left(deadline))).ok()?;
        self.stream.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").ok()
    }

    /// None unless the same backend answers as before.
    fn hear(&mut self, deadline: Instant) -> Option<()> {
        let (mut answer, mut len) = ([0; 512], 0);
        self.stream.set_read_timeout(Some(left(deadline))).ok()?;
        let digit = loop {
            len += self.stream.read(&mut answer[len..]).ok().filter(|&read| read > 0)?;
            if let [.., b'#', digit] = answer[..len] {
                break digit;
            }
        };
        (*self.backend.get_or_insert(digit - b'0') == digit - b'0').then_some(())
    }
}

fn left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now()).max(Duration::from_millis(1))
}

#[derive(Default)]
pub struct Clients(Vec<Client>);

impl Clients {
    /// No handshake waits for another, as one may need a second try.
    #[track_caller]
    pub fn open(host: &Host, vips: &[SocketAddr], each: usize) -> Self {
        let connect = |(number, &vip): (usize, &SocketAddr)| {
            let socket = Socket::new(Domain::for_address(vip), Type::STREAM, None)?;
            socket.set_nonblocking(true)?;
            socket.connect(&vip.into()).ok();
            socket.set_nonblocking(false)?;
            if number % BATCH == 0 {
                std::thread::yield_now();
            }
            Ok(Client { stream: socket.into(), vip, backend: None })
        };
        let all =
            host.enter(|| vips.iter().cycle().take(each * vips.len()).enumerate().map(connect).collect());
        let mut clients = Self(all.unwrap());
        clients.assert_whole("opening");
        clients
    }

    pub fn join(&mut self, mut others: Self) {
        self.0.append(&mut others.0);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Those that answer on this port.
    pub fn backends(&self, port: u16) -> BTreeSet<u8> {
        self.0.iter().filter(|it| it.vip.port() == port).filter_map(|it| it.backend).collect()
    }

    #[track_caller]
    pub fn assert_whole(&mut self, after: &str) {
        let (mut broken, deadline) = (BTreeMap::<_, usize>::new(), Instant::now() + TIMEOUT);
        for batch in self.0.chunks_mut(BATCH) {
            let asked: Vec<_> = batch.iter_mut().map(|it| it.ask(deadline)).collect();
            for (client, asked) in batch.iter_mut().zip(asked) {
                if asked.and_then(|()| client.hear(deadline)).is_none() {
                    *broken.entry(client.vip.port()).or_default() += 1;
                }
            }
        }
        assert!(broken.is_empty(), "broken after {after}, by port: {broken:?} of {}", self.0.len());
    }
}

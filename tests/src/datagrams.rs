//! UDP clients of the lab's servers.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::{Host, eventually};

/// Several flows.
pub struct Datagrams(Vec<UdpSocket>);

impl Datagrams {
    pub fn open(client: &Host, vip: SocketAddr, flows: usize) -> Self {
        let open = |_| {
            let socket = UdpSocket::bind(if vip.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
            socket.connect(vip)?;
            socket.set_read_timeout(Some(Duration::from_secs(5)))?;
            Ok(socket)
        };
        Self(client.enter(|| (0..flows).map(open).collect()).unwrap())
    }

    /// For where a loss is expected.
    pub fn impatient(self) -> Self {
        self.0.iter().for_each(|socket| socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap());
        self
    }

    /// Sends `payload` once on each flow. Gives the backend that echoed it, if one did.
    pub fn exchange(&self, payload: &[u8]) -> Vec<Option<usize>> {
        let mut buffer = vec![0; payload.len() + 2];
        let exchange = |socket: &UdpSocket| {
            let len = socket.send(payload).and_then(|_| socket.recv(&mut buffer)).ok()?;
            (buffer[1..len] == *payload).then_some(buffer[0].into())
        };
        self.0.iter().map(exchange).collect()
    }
}

/// A steady stream of numbered datagrams.
pub struct Stream {
    stop: Sender<()>,
    sender: JoinHandle<u64>,
    /// How often every flow has been answered.
    rounds: Arc<AtomicU64>,
}

impl Stream {
    pub fn start(flows: Datagrams) -> Self {
        let (stop, stopped) = mpsc::channel();
        let first = flows.exchange(b"first");
        assert!(!first.contains(&None));
        let rounds = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&rounds);
        let send = move || {
            let mut sent = 0_u64;
            while stopped.recv_timeout(Duration::from_millis(1)) == Err(RecvTimeoutError::Timeout) {
                assert_eq!(
                    flows.exchange(&sent.to_be_bytes()),
                    first,
                    "a datagram after number {sent} was lost or misled"
                );
                sent += first.len() as u64;
                counter.fetch_add(1, Ordering::Relaxed);
            }
            sent
        };
        Self { stop, sender: std::thread::spawn(send), rounds }
    }

    /// Returns once every flow has had an answer to a datagram that it sent after this call.
    #[track_caller]
    pub fn await_answers(&self) {
        // The round that is under way began earlier.
        let awaited = self.rounds.load(Ordering::Relaxed) + 2;
        eventually("the UDP stream to go on", || {
            assert!(!self.sender.is_finished(), "the UDP stream broke");
            self.rounds.load(Ordering::Relaxed) >= awaited
        });
    }

    /// Fails if a datagram was lost, or a flow moved. Returns how many were sent.
    #[track_caller]
    pub fn finish(self) -> u64 {
        drop(self.stop);
        self.sender.join().expect("the UDP stream broke")
    }
}

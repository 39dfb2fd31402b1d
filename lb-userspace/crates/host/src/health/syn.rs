//! The `syn` check: a SYN for the VIP, sent the way that clients' packets are forwarded.
//!
//! The answer comes from the VIP. The host's stack drops it if the host holds that address too, so it is read on a
//! packet socket.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use etherparse::{IpNumber, NetSlice, SlicedPacket, TcpHeader, TcpOptionElement, TransportSlice};
use lb_common::probe::{URGENT_POINTER, WINDOW};
use lb_model::config::Wrapping;
use lb_model::hop::Hop;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use socket2::{Domain, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::failure::{Failure, Outcome};
use super::origin::Origin;
use super::spec::ProbeSpec;
use crate::net::{EtherType, Filter, PacketSocket};
use crate::readable::readable;
use crate::wire;

/// Source ports in turn, so that overlapping attempts are different connections to the backend.
const PORTS: u16 = 256;
/// Connections to backends' own addresses at one time, made only to explain a silence.
const DIAGNOSES: usize = 64;

/// The target, and the acknowledgement number that answers the attempt.
type Awaited = (SocketAddr, u32);

enum Answer {
    Accepted,
    Refused,
}

pub struct SynProber {
    sender: PacketSocket,
    first_port: u16,
    /// They listen and discard all. That keeps the host's own connections off the ports, and keeps the host from
    /// resetting an answer, which would reach a balancer as a flow.
    _reserved: Vec<Socket>,
    attempts: AtomicU32,
    awaited: Mutex<FxHashMap<Awaited, oneshot::Sender<Answer>>>,
    diagnoses: Semaphore,
}

fn reserve(port: u16) -> io::Result<Socket> {
    let (socket, any) = match Socket::new(Domain::IPV6, Type::STREAM, None) {
        Ok(socket) => socket.set_only_v6(false).map(|()| (socket, IpAddr::from(Ipv6Addr::UNSPECIFIED)))?,
        Err(_) => (Socket::new(Domain::IPV4, Type::STREAM, None)?, Ipv4Addr::UNSPECIFIED.into()),
    };
    socket.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
    socket.bind(&SocketAddr::new(any, port).into())?;
    socket.listen(0)?;
    Ok(socket)
}

/// A run of ports that starts at one of the kernel's choice.
fn reserve_run() -> io::Result<(u16, Vec<Socket>)> {
    let first = reserve(0)?;
    let port = first.local_addr()?.as_socket().map_or(0, |address| address.port());
    let rest = (1..PORTS).map(|offset| reserve(port.checked_add(offset).ok_or(io::ErrorKind::AddrInUse)?));
    Ok((port, std::iter::once(Ok(first)).chain(rest).collect::<io::Result<_>>()?))
}

impl SynProber {
    pub fn start() -> io::Result<Arc<Self>> {
        let (first_port, reserved) =
            (0..100).find_map(|_| reserve_run().ok()).map_or_else(reserve_run, Ok)?;
        let prober = Arc::new(Self {
            sender: PacketSocket::sender()?,
            first_port,
            _reserved: reserved,
            attempts: AtomicU32::new(0),
            awaited: Mutex::default(),
            diagnoses: Semaphore::new(DIAGNOSES),
        });
        for (ether_type, protocol_at, port_at) in [(EtherType::IPV4, 9, 22), (EtherType::IPV6, 6, 42)] {
            let filters = [
                Filter::Byte { at: protocol_at, is: IpNumber::TCP.0 },
                Filter::Word { at: port_at, from: first_port, to: first_port + (PORTS - 1) },
            ];
            let socket = readable(PacketSocket::listen(ether_type, &filters)?)?;
            tokio::spawn(Arc::clone(&prober).listen(socket));
        }
        Ok(prober)
    }

    async fn listen(self: Arc<Self>, socket: AsyncFd<PacketSocket>) {
        let mut buffer = [0; 256];
        loop {
            if let Ok((len, _)) =
                socket.async_io(Interest::READABLE, |socket| socket.receive(&mut buffer)).await
                && let Some((awaited, answer)) = parse(&buffer[..len])
                && let Some(attempt) = self.awaited.lock().remove(&awaited)
            {
                attempt.send(answer).ok();
            }
        }
    }

    pub async fn check(&self, spec: &ProbeSpec, hop: &Hop) -> Outcome {
        let limit = spec.check.timing.timeout;
        let source = if spec.target.is_ipv4() == hop.way.source.is_ipv4() {
            Some(hop.way.source)
        } else {
            hop.way.other_source
        };
        let source = source.ok_or_else(|| {
            Failure::backend(
                "this host has no address in the VIP's family to ask from; add one, or set check = \"none\"",
            )
        })?;
        let mut is_alive = false;
        let diagnosis = async {
            tokio::time::sleep(limit / 2).await;
            is_alive = Box::pin(self.answers_for_itself(spec, hop)).await;
            std::future::pending().await
        };
        let answer = tokio::select! {
            answer = self.exchange(spec, source, hop) => answer,
            never = diagnosis => never,
        };
        match answer.map_err(Failure::Local)? {
            Some(Answer::Accepted) => Ok(()),
            Some(Answer::Refused) => {
                Err(Failure::backend("connection refused; nothing listens there on the backend"))
            }
            None if is_alive && spec.wrapping == Wrapping::Nothing => {
                Err(Failure::lacks_vip("the backend answers on its own address, so it lacks the VIP"))
            }
            None if is_alive => Err(Failure::lacks_vip(
                "the backend answers on its own address, so it lacks the VIP or the tunnel",
            )),
            None => Err(Failure::timed_out(limit)),
        }
    }

    /// A handshake with the backend's own address, through the next hop that lb forwards to. A socket cannot be given one.
    pub async fn check_own_address(&self, spec: &ProbeSpec, hop: &Hop) -> Outcome {
        match self.exchange(spec, hop.way.source, hop).await.map_err(Failure::Local)? {
            Some(Answer::Accepted) => Ok(()),
            Some(Answer::Refused) => Err(io::Error::from_raw_os_error(libc::ECONNREFUSED).into()),
            None => Err(Failure::timed_out(spec.check.timing.timeout)),
        }
    }

    /// Sends a SYN to the spec's target, and waits for its timeout. It must not be cancelled.
    async fn exchange(&self, spec: &ProbeSpec, source: IpAddr, hop: &Hop) -> io::Result<Option<Answer>> {
        let target = spec.target;
        let port =
            self.first_port + (self.attempts.fetch_add(1, Ordering::Relaxed) % u32::from(PORTS)) as u16;
        let mut header = TcpHeader::new(port, target.port(), fastrand::u32(..), WINDOW);
        header.urgent_pointer = URGENT_POINTER;
        let awaited = (target, header.sequence_number.wrapping_add(1));
        let send = |header: TcpHeader| {
            let packet = wire::tcp(source, target.ip(), header, &[])?;
            let (ether_type, packet) = wire::forwarded(packet, spec.wrapping, hop.way.source, spec.backend)?;
            self.sender.send(hop.way.neighbour.ifindex, hop.mac, ether_type, &packet)
        };

        let mut syn = TcpHeader { syn: true, ..header.clone() };
        syn.set_options(&[TcpOptionElement::MaximumSegmentSize(1220)]).ok();
        let (attempt, answer) = oneshot::channel();
        self.awaited.lock().insert(awaited, attempt);
        let answer = match send(syn) {
            Ok(()) => Ok(timeout(spec.check.timing.timeout, answer).await.ok().and_then(Result::ok)),
            Err(error) => Err(error),
        };
        self.awaited.lock().remove(&awaited);
        if matches!(answer, Ok(Some(Answer::Accepted))) {
            // Without it the backend only repeats its answer for a while.
            send(TcpHeader { rst: true, sequence_number: awaited.1, ..header }).ok();
        }
        answer
    }

    async fn answers_for_itself(&self, spec: &ProbeSpec, hop: &Hop) -> bool {
        let Ok(_permit) = self.diagnoses.try_acquire() else { return false };
        match Origin::of(&hop.way).connect(SocketAddr::new(spec.backend, spec.target.port())).await {
            Ok(stream) => stream.set_zero_linger().is_ok(),
            Err(error) => error.kind() == io::ErrorKind::ConnectionRefused,
        }
    }
}

fn parse(packet: &[u8]) -> Option<(Awaited, Answer)> {
    let packet = SlicedPacket::from_ip(packet).ok()?;
    let source: IpAddr = match packet.net? {
        NetSlice::Ipv4(ip) => ip.header().source_addr().into(),
        NetSlice::Ipv6(ip) => ip.header().source_addr().into(),
        NetSlice::Arp(_) => return None,
    };
    let TransportSlice::Tcp(tcp) = packet.transport? else { return None };
    let answer = if tcp.rst() { Answer::Refused } else { Answer::Accepted };
    (tcp.ack() && (tcp.syn() || tcp.rst()))
        .then(|| ((SocketAddr::new(source, tcp.source_port()), tcp.acknowledgment_number()), answer))
}

//! Takes the peers' connections on `sync_port`, and bounds what anyone else can cost.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lb_model::api::SyncRefusal;
use lb_model::problem::Problem;
use rustc_hash::FxHashMap;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;

use super::channel::Channel;
use super::failure::Failure;
use super::node::Node;
use super::publisher;

/// Handshakes that one address may have under way. A further one ends its oldest.
const MAX_HANDSHAKES: usize = 8;
/// Handshakes that it may begin in a second.
const MAX_RATE: u32 = 100;
/// After this many connections it rests, which leaves the thread to the peers.
const BURST: u64 = 32;
const REST: Duration = Duration::from_millis(2);

fn bind(port: u16) -> io::Result<std::net::TcpListener> {
    let (socket, any): (_, IpAddr) = match Socket::new(Domain::IPV6, Type::STREAM, None) {
        Ok(socket) => (socket.set_only_v6(false).map(|()| socket)?, Ipv6Addr::UNSPECIFIED.into()),
        Err(_) => (Socket::new(Domain::IPV4, Type::STREAM, None)?, Ipv4Addr::UNSPECIFIED.into()),
    };
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SocketAddr::new(any, port).into())?;
    socket.listen(1024)?;
    Ok(socket.into())
}

/// Fails if something else has the port.
pub fn admit_port(port: u16) -> Result<(), Problem> {
    bind(port).map(drop).map_err(|error| {
        Problem::new(format!("cannot listen on TCP port {port} for flow sync"))
            .because(error)
            .help("free the port, or give every peer another sync_port, from 1024 up")
    })
}

struct Caller {
    handshakes: VecDeque<AbortHandle>,
    /// When the present second began, and the handshakes in it.
    second: (Instant, u32),
}

pub async fn run(node: &Arc<Node>) {
    let listener = loop {
        let bound = bind(node.settings().port).and_then(TcpListener::from_std);
        node.state.lock().listen_error = bound.as_ref().err().map(ToString::to_string);
        match bound {
            Ok(listener) => break listener,
            Err(_) => sleep(Duration::from_secs(1)).await,
        }
    };
    let (mut callers, mut handshakes, mut accepted) = (FxHashMap::default(), JoinSet::new(), 0_u64);
    loop {
        let (stream, from) = tokio::select! {
            Some(ended) = handshakes.join_next() => {
                if let Ok(Some((address, channel))) = ended {
                    tokio::spawn(publisher::run(Arc::clone(node), address, channel));
                }
                continue;
            }
            // It fails while the process has no descriptor left.
            next = listener.accept() => if let Ok(next) = next { next } else {
                sleep(50 * REST).await;
                continue;
            }
        };
        let address = from.ip().to_canonical();
        if node.settings().peers.contains_key(&address) {
            let new = || Caller { handshakes: VecDeque::new(), second: (Instant::now(), 0) };
            let caller: &mut Caller = callers.entry(address).or_insert_with(new);
            if caller.admit(node) {
                caller.handshakes.push_back(handshakes.spawn(greet(Arc::clone(node), address, stream)));
            }
        } else {
            node.count(SyncRefusal::Stranger);
        }
        accepted += 1;
        if accepted.is_multiple_of(BURST) {
            sleep(REST).await;
        }
    }
}

impl Caller {
    fn admit(&mut self, node: &Node) -> bool {
        if self.second.0.elapsed() >= Duration::from_secs(1) {
            self.second = (Instant::now(), 0);
        }
        if self.second.1 == MAX_RATE {
            node.count(SyncRefusal::Flood);
            return false;
        }
        self.second.1 += 1;
        self.handshakes.retain(|task| !task.is_finished());
        if self.handshakes.len() == MAX_HANDSHAKES {
            self.handshakes.pop_front().inspect(AbortHandle::abort);
            node.count(SyncRefusal::Flood);
        }
        true
    }
}

async fn greet(node: Arc<Node>, address: IpAddr, stream: TcpStream) -> Option<(IpAddr, Channel)> {
    let keys = Arc::clone(&node.settings().keys);
    let greeted = async { Channel::greet(Channel::accept(stream, &keys).await?, &node.id, &keys).await };
    let note = |failure: &Failure| {
        failure.refusal.inspect(|&refusal| node.count(refusal));
        node.with_peer(address, |peer| peer.inbound_error = Some(failure.to_string()));
    };
    Some((address, greeted.await.inspect_err(note).ok()?))
}

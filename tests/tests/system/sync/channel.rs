//! Who may connect to `sync_port`, and what the others cost.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use lb_model::config::SyncKey;
use lb_tests::{Family, Host, KEY, Peers, Signal, eventually};
use lb_userspace::internal::sync::Identity;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::Pair;

fn connect(from: &Host) -> TcpStream {
    let stream = from.enter(|| Ok(TcpStream::connect("10.0.0.1:6081")?)).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    stream
}

/// Keeps what is written to it.
struct Tapped(TcpStream, Vec<u8>);

impl Read for Tapped {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Tapped {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.write(bytes).inspect(|&len| self.1.extend(&bytes[..len]))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}

/// Sends these bytes over TLS, until the node ends the connection. Returns all that went over the wire.
fn speak(from: &Host, key: [u8; 32], change: impl FnOnce(&mut ClientConfig), bytes: &[u8]) -> Vec<u8> {
    let identity = Identity::new(&SyncKey(key)).unwrap();
    let mut config = ClientConfig::clone(&identity.client);
    change(&mut config);
    let connection =
        ClientConnection::new(Arc::new(config), identity.server_name().try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(connection, Tapped(connect(from), Vec::new()));
    stream.write_all(bytes).and_then(|()| stream.read_to_end(&mut Vec::new())).ok();
    stream.sock.1
}

#[track_caller]
fn is_refused(peers: &Peers, reason: &str, attempt: impl FnOnce()) {
    let count = || peers.status(0).sync.unwrap().refusals[reason];
    let before = count();
    attempt();
    eventually(&format!("a refusal for {reason}"), || count() > before);
}

#[test]
fn whoever_is_no_peer_gets_a_counted_refusal_and_harms_nothing() {
    let pair = Pair::start(Family::V4, "pick = 'round-robin'");
    let (peers, mut crowd) = (&pair.peers, pair.crowd(30));
    let (stranger, peer) = (&peers.site.backends[0], &peers.site.balancers[1]);
    is_refused(peers, "stranger", || drop(connect(stranger)));
    is_refused(peers, "key", || drop(speak(peer, [1; 32], |_| {}, b"")));
    // One that takes any server, and has only the wrong key to show.
    let wrong = Identity::new(&SyncKey([1; 32])).unwrap().client.client_auth_cert_resolver.clone();
    is_refused(peers, "key", || {
        speak(peer, KEY, |config| config.client_auth_cert_resolver = wrong, b"");
    });
    is_refused(peers, "version", || {
        speak(peer, KEY, |it| it.alpn_protocols = vec![b"lb-sync/9".into()], b"");
    });
    is_refused(peers, "malformed", || connect(peer).write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap());
    let mut recorded = Vec::new();
    is_refused(peers, "malformed", || recorded = speak(peer, KEY, |_| {}, &[0xff; 64]));
    is_refused(peers, "malformed", || {
        let mut replay = connect(peer);
        let (hello, rest) =
            recorded.split_at(5 + usize::from(u16::from_be_bytes([recorded[3], recorded[4]])));
        replay.write_all(hello).and_then(|()| replay.read_exact(&mut [0])).unwrap();
        replay.write_all(rest).and_then(|()| replay.read_to_end(&mut Vec::new())).ok();
    });
    let mut silent = Vec::new();
    is_refused(peers, "stalled", || {
        is_refused(peers, "flood", || silent.extend((0..300).map(|_| connect(peer))));
    });

    crowd.0.append(&mut pair.crowd(30).0);
    peers.lb(0, "node drain --wait --timeout 30s");
    peers.site.route_vips(&[1]).unwrap();
    assert_eq!((crowd.count_broken(), peers.peer_of(1).disconnects), (0, 0));
}

#[test]
fn a_stalled_peer_holds_nothing_up_and_catches_up_afterwards() {
    let pair = Pair::start(Family::V6, "pick = 'round-robin'");
    let (peers, standby) = (&pair.peers, pair.peers.daemons[1].as_ref().unwrap());
    standby.signal(Signal::SIGSTOP).unwrap();
    let mut crowd = pair.crowd(60);
    let receipt = peers.lb(0, "backend weight 2001:db8:1::1:1 2 --json");
    assert!(receipt.contains("has not yet confirmed"), "{receipt}");
    eventually("the peer to be given up", || peers.status(0).sync.unwrap().refusals["stalled"] > 0);
    crowd.0.append(&mut pair.crowd(60).0);
    assert!(peers.lb(0, "status").contains("is not connected"));
    standby.signal(Signal::SIGCONT).unwrap();
    peers.lb(0, "node drain --wait --timeout 30s");
    peers.site.route_vips(&[1]).unwrap();
    assert_eq!(crowd.count_broken(), 0);
}

#[test]
fn keys_rotate_on_the_same_connections_and_a_retired_one_is_shut_out() {
    let pair = Pair::start(Family::V4, "");
    let peers = &pair.peers;
    let copy = || {
        fs::copy(peers.nodes[0].file("sync.key"), peers.nodes[1].file("sync.key")).unwrap();
        peers.lb(1, "reload");
    };
    for (flag, keys) in [("--add", 2), ("--retire", 1)] {
        peers.lb(0, &format!("keygen sync.key {flag}"));
        peers.lb(0, "reload");
        assert_eq!(peers.lb(0, "doctor").contains("lacks the key"), flag == "--add");
        copy();
        eventually("the proofs", || (0..2).all(|node| peers.peer_of(node).key_ids.len() == keys));
    }
    assert_eq!(
        [0, 1].map(|node| (peers.peer_of(node).disconnects, peers.peer_of(node).snapshots_sent)),
        [(0, 1); 2]
    );

    peers.lb(0, "keygen sync.key --add");
    peers.lb(0, "keygen sync.key --retire");
    peers.lb(0, "reload");
    let lacks_key =
        |node| peers.peer_of(node).error.is_some_and(|it| it.contains("none of this node's keys"));
    eventually("both to say why", || (0..2).all(lacks_key));
    copy();
    peers.await_sync();
}

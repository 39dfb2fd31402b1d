//! A TLS connection with a peer, whose every wait is bounded.
//!
//! The handshake proves one key. Each end then proves all that it has, and again when they change. The connection lasts
//! while the two have one in common, so keys are rotated with no new connection.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use prost::bytes::BytesMut;
use rustls::server::Acceptor;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::{LazyConfigAcceptor, TlsConnector, TlsStream};

use super::failure::Failure;
use super::identity::Identity;
use super::wire::{Hello, Message, Proofs};

/// A peer that sends nothing for this long, or reads nothing, counts as lost.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);
/// A new try follows at once, which finds a peer sooner than TCP's repeats would.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const READ_SIZE: usize = 256 << 10;

pub type Keys = Arc<[Identity]>;
type Stream = TlsStream<TcpStream>;

pub struct Reader {
    stream: ReadHalf<Stream>,
    buffer: BytesMut,
    heard_at: Instant,
    /// What the other end's proofs are of.
    binding: [u8; 32],
    proofs: Vec<Vec<u8>>,
}

pub struct Writer {
    stream: WriteHalf<Stream>,
    binding: [u8; 32],
    proved: Keys,
}

pub struct Channel {
    pub reader: Reader,
    pub writer: Writer,
    /// The id of the peer's data path.
    pub peer_id: String,
}

impl Channel {
    pub async fn dial(from: Option<IpAddr>, to: SocketAddr, key: &Identity) -> Result<Stream, Failure> {
        let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        from.map(|ip| socket.bind((ip, 0).into())).transpose()?;
        let connected = timeout(CONNECT_TIMEOUT, socket.connect(to)).await;
        let stream = connected.map_err(|_| Failure::new("it does not answer"))??;
        stream.set_nodelay(true)?;
        let name = key.server_name().try_into().map_err(Failure::malformed)?;
        let handshake = TlsConnector::from(Arc::clone(&key.client)).connect(name, stream);
        match timeout(SILENCE_TIMEOUT, handshake).await.map_err(Failure::stalled)?.map_err(Failure::from) {
            Ok(stream) => Ok(stream.into()),
            Err(failure) if failure.refusal.is_some() => Err(failure),
            Err(failure) => Err(failure.turned_away()),
        }
    }

    pub async fn accept(stream: TcpStream, keys: &Keys) -> Result<Stream, Failure> {
        stream.set_nodelay(true)?;
        let handshake = async {
            let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
            let named =
                keys.iter().find(|key| start.client_hello().server_name() == Some(&key.server_name()));
            // With any other key, the client learns from the handshake what is wrong.
            let key = named.or(keys.first()).ok_or_else(Failure::key)?;
            match start.into_stream(Arc::clone(&key.server)).await {
                Ok(stream) => Ok(stream.into()),
                Err(_) if named.is_none() => Err(Failure::key()),
                Err(error) => Err(error.into()),
            }
        };
        timeout(SILENCE_TIMEOUT, handshake).await.map_err(Failure::stalled)?
    }

    /// Exchanges the hellos and the proofs.
    pub async fn greet(stream: Stream, own_id: &str, keys: &Keys) -> Result<Self, Failure> {
        stream.get_ref().1.alpn_protocol().ok_or_else(Failure::version)?;
        let export = |end: &str| {
            let (label, context) = (b"EXPORTER-lb-sync-proof", Some(end.as_bytes()));
            match &stream {
                TlsStream::Client(it) => it.get_ref().1.export_keying_material([0; 32], label, context),
                TlsStream::Server(it) => it.get_ref().1.export_keying_material([0; 32], label, context),
            }
            .map_err(Failure::malformed)
        };
        let (client, server) = (export("client")?, export("server")?);
        let (own, theirs) =
            if matches!(stream, TlsStream::Client(_)) { (client, server) } else { (server, client) };
        let (read, write) = tokio::io::split(stream);
        let mut writer = Writer { stream: write, binding: own, proved: Keys::default() };
        let mut reader = Reader {
            stream: read,
            buffer: BytesMut::new(),
            heard_at: Instant::now(),
            binding: theirs,
            proofs: Vec::new(),
        };
        writer.send(Message::Hello(Hello { node: own_id.into() })).await?;
        writer.prove(keys).await?;
        let (Message::Hello(hello), Message::Proofs(proofs)) = (reader.next().await?, reader.next().await?)
        else {
            return Err(Failure::malformed("it did not begin with a hello"));
        };
        if hello.node == own_id {
            return Err(Failure::malformed("it is this node itself"));
        }
        reader.take_proofs(proofs)?;
        reader.common_keys(keys)?;
        Ok(Self { reader, writer, peer_id: hello.node })
    }
}

impl Reader {
    /// Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Result<Message, Failure> {
        loop {
            if let Some(message) = Message::take(&mut self.buffer)? {
                self.heard_at = Instant::now();
                return Ok(message);
            }
            if self.buffer.capacity() - self.buffer.len() < READ_SIZE / 4 {
                self.buffer.reserve(READ_SIZE);
            }
            let read = timeout_at(self.heard_at + SILENCE_TIMEOUT, self.stream.read_buf(&mut self.buffer));
            if read.await.map_err(Failure::stalled)?? == 0 {
                return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
            }
        }
    }

    pub fn take_proofs(&mut self, proofs: Proofs) -> Result<(), Failure> {
        self.proofs = proofs.parse()?;
        Ok(())
    }

    /// The ids of those of `keys` that the other end has proved. It fails if there is none.
    pub fn common_keys(&self, keys: &Keys) -> Result<Vec<String>, Failure> {
        let is_proved =
            |key: &&Identity| self.proofs.iter().any(|proof| key.is_proved_by(&self.binding, proof));
        let ids: Vec<_> = keys.iter().filter(is_proved).map(|key| key.id.clone()).collect();
        if ids.is_empty() { Err(Failure::key()) } else { Ok(ids) }
    }
}

impl Writer {
    pub async fn send(&mut self, message: Message) -> Result<(), Failure> {
        self.write(&message.frame()).await
    }

    pub async fn write(&mut self, frame: &[u8]) -> Result<(), Failure> {
        let write = async {
            self.stream.write_all(frame).await?;
            self.stream.flush().await
        };
        Ok(timeout(SILENCE_TIMEOUT, write).await.map_err(Failure::stalled)??)
    }

    /// Does nothing if these are the very keys that it has last proved.
    pub async fn prove(&mut self, keys: &Keys) -> Result<(), Failure> {
        if Arc::ptr_eq(&self.proved, keys) {
            return Ok(());
        }
        self.proved = Arc::clone(keys);
        let proofs = keys.iter().map(|key| key.prove(&self.binding)).collect();
        self.send(Message::Proofs(Proofs { proofs })).await
    }
}

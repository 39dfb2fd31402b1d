//! Asks a running daemon.

use std::cell::Cell;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, Response, header};
use hyper_util::rt::TokioIo;
use lb_model::api::{Status, StatusQuery};
use lb_model::problem::{Kind, Problem};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

/// How long a daemon may answer neither a request nor a ping. One that is starting is silent for some seconds.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// Each request gets at least this long, however near the deadline is.
const LEAST_WAIT: Duration = Duration::from_secs(2);

pub struct Client {
    socket: PathBuf,
    runtime: Runtime,
    deadline: Cell<Option<Instant>>,
}

pub struct Lines<'a> {
    client: &'a Client,
    body: Incoming,
    /// The start of a line.
    rest: Vec<u8>,
    end: Option<Instant>,
}

impl Lines<'_> {
    /// The objects that arrive next. None at the end.
    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<Vec<T>>, Problem> {
        let left = self.end.map_or(Duration::MAX, |end| end.saturating_duration_since(Instant::now()));
        let frame = self.client.wait(false, async { Ok(timeout(left, self.body.frame()).await) })?;
        let Some(frame) = frame.ok().flatten().filter(|_| !left.is_zero()) else { return Ok(None) };
        let frame = frame.map_err(|error| {
            Problem::new("the daemon's answer broke off")
                .because(error)
                .help("run this again once it has restarted")
        })?;
        self.rest.extend_from_slice(frame.data_ref().map_or(&[], |bytes| bytes));
        let whole = self.rest.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let objects =
            serde_json::Deserializer::from_slice(&self.rest[..whole]).into_iter().collect::<Result<_, _>>();
        self.rest.drain(..whole);
        objects.map(Some).map_err(broken)
    }
}

fn broken(cause: impl std::fmt::Display) -> Problem {
    Problem::new("the daemon gave no answer that makes sense")
        .because(cause)
        .help("check that it still runs and has this lb's version; a change is safe to repeat")
}

impl Client {
    pub fn new(socket: impl Into<PathBuf>) -> Result<Self, Problem> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Self {
            socket: socket.into(),
            deadline: Cell::new(None),
            runtime: runtime.map_err(|error| Problem::new("cannot start").because(error))?,
        })
    }

    /// From now on, requests give up at this time.
    pub fn set_deadline(&self, deadline: Option<Instant>) {
        self.deadline.set(deadline);
    }

    pub fn status(&self, query: &StatusQuery) -> Result<Status, Problem> {
        self.get("status", query)
    }

    pub fn get<T: DeserializeOwned>(&self, route: &str, query: &impl Serialize) -> Result<T, Problem> {
        let query = serde_urlencoded::to_string(query).map_err(broken)?;
        self.json(Method::GET, &format!("{route}?{query}"), Vec::new())
    }

    pub fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T, Problem> {
        self.json(Method::POST, route, serde_json::to_vec(body).map_err(broken)?)
    }

    /// Opens a route that answers with one object a line. With a `limit`, the answer ends after that long.
    pub fn stream(
        &self,
        route: &str,
        query: &impl Serialize,
        limit: Option<Duration>,
    ) -> Result<Lines<'_>, Problem> {
        let query = serde_urlencoded::to_string(query).map_err(broken)?;
        let body = self.wait(false, self.send(Method::GET, &format!("{route}?{query}"), Vec::new()))?;
        let end = limit.and_then(|limit| Instant::now().checked_add(limit));
        Ok(Lines { client: self, body, rest: Vec::new(), end })
    }

    fn json<T: DeserializeOwned>(&self, method: Method, route: &str, body: Vec<u8>) -> Result<T, Problem> {
        self.wait(method == Method::POST, async {
            let body = self.send(method, route, body).await?.collect().await.map_err(broken)?;
            serde_json::from_slice(&body.to_bytes()).map_err(broken)
        })
    }

    /// A slow command may take as long as it needs, while the daemon shows that it is alive.
    fn wait<T>(
        &self,
        is_change: bool,
        answer: impl Future<Output = Result<T, Problem>>,
    ) -> Result<T, Problem> {
        let left =
            self.deadline.get().map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
        let doubt = if is_change { "the change may still be made, and is safe to repeat; " } else { "" };
        let help = format!("{doubt}if the daemon is stopped or stuck, kill it and start it again");
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                answer = answer => answer,
                () = self.silence() => Err(Problem::new(format!("the daemon on {} does not answer", self.socket.display()))
                    .because(format!("it kept silent for {} s", SILENCE_TIMEOUT.as_secs()))
                    .help(help)
                    .kind(Kind::NoDaemon)),
                () = sleep(left.max(LEAST_WAIT)) => {
                    Err(Problem::new("gave up waiting: the daemon has not answered").help(help).kind(Kind::Timeout))
                }
            }
        })
    }

    /// Returns once pings have gone unanswered for too long. It counts tries, so that a client that was itself
    /// suspended does not blame the daemon.
    async fn silence(&self) {
        loop {
            sleep(PING_INTERVAL).await;
            // An older daemon's "no such route" is a sign of life too.
            let mut ping = std::pin::pin!(async {
                while self.request(Method::GET, "ping", Vec::new()).await.is_err() {
                    sleep(PING_INTERVAL).await;
                }
            });
            let mut waited = PING_INTERVAL;
            while timeout(PING_INTERVAL, &mut ping).await.is_err() {
                waited += PING_INTERVAL;
                if waited >= SILENCE_TIMEOUT {
                    return;
                }
            }
        }
    }

    async fn request(
        &self,
        method: Method,
        route: &str,
        body: Vec<u8>,
    ) -> Result<Response<Incoming>, Problem> {
        let stream = loop {
            match UnixStream::connect(&self.socket).await {
                // The daemon's backlog is full.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => sleep(PING_INTERVAL / 20).await,
                connected => break connected.map_err(|error| self.unreachable(&error))?,
            }
        };
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;
        tokio::spawn(connection);
        let request =
            Request::builder().method(method).uri(format!("/v1/{route}")).header(header::HOST, "lb");
        let request = request.body(Full::new(Bytes::from(body))).map_err(broken)?;
        sender.send_request(request).await.map_err(broken)
    }

    async fn send(&self, method: Method, route: &str, body: Vec<u8>) -> Result<Incoming, Problem> {
        let response = self.request(method, route, body).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        let body = response.collect().await.map_err(broken)?.to_bytes();
        Err(serde_json::from_slice(&body).unwrap_or_else(|_| broken(status)))
    }

    fn unreachable(&self, error: &io::Error) -> Problem {
        let path = self.socket.display();
        match error.kind() {
            io::ErrorKind::PermissionDenied => Problem::new(format!("no permission to use {path}"))
                .because("only root and the socket's group may control the daemon")
                .help("use sudo, or join the group given to `lb run --socket-group`"),
            _ => Problem::new(format!("no daemon is listening on {path}"))
                .because(error)
                .help("start one with `lb run --iface IF`, or give the --socket that it was started with")
                .kind(Kind::NoDaemon),
        }
    }
}

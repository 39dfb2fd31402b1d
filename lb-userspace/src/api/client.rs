//! Asks a running daemon.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, header};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;
use tokio::runtime::Runtime;

use super::{Status, StatusQuery};
use crate::problem::Problem;

pub struct Client {
    socket: PathBuf,
    runtime: Runtime,
}

pub struct Lines<'a> {
    runtime: &'a Runtime,
    body: Incoming,
    /// The start of a line.
    rest: Vec<u8>,
    end: Option<Instant>,
}

impl Lines<'_> {
    /// The objects that arrive next. None at the end.
    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<Vec<T>>, Problem> {
        let left = self.end.map_or(Duration::MAX, |end| end.saturating_duration_since(Instant::now()));
        let frame = self.runtime.block_on(async { tokio::time::timeout(left, self.body.frame()).await });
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
            runtime: runtime.map_err(|error| Problem::new("cannot start").because(error))?,
        })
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
        let body = self.runtime.block_on(self.send(Method::GET, &format!("{route}?{query}"), Vec::new()))?;
        let end = limit.and_then(|limit| Instant::now().checked_add(limit));
        Ok(Lines { runtime: &self.runtime, body, rest: Vec::new(), end })
    }

    fn json<T: DeserializeOwned>(&self, method: Method, route: &str, body: Vec<u8>) -> Result<T, Problem> {
        self.runtime.block_on(async {
            let body = self.send(method, route, body).await?.collect().await.map_err(broken)?;
            serde_json::from_slice(&body.to_bytes()).map_err(broken)
        })
    }

    async fn send(&self, method: Method, route: &str, body: Vec<u8>) -> Result<Incoming, Problem> {
        let stream = UnixStream::connect(&self.socket).await.map_err(|error| self.unreachable(&error))?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;
        tokio::spawn(connection);
        let request =
            Request::builder().method(method).uri(format!("/v1/{route}")).header(header::HOST, "lb");
        let request = request.body(Full::new(Bytes::from(body))).map_err(broken)?;
        let response = sender.send_request(request).await.map_err(broken)?;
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
                .help("start one with `lb run --iface IF`, or give the --socket that it was started with"),
        }
    }
}

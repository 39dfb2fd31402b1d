//! Asks a running daemon.

use std::io;
use std::path::PathBuf;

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

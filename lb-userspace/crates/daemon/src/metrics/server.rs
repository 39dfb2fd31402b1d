//! Answers anyone who can reach the port, so it changes nothing, and bounds what a client can make it do.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::Query;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use lb_model::api::StatusQuery;
use lb_model::problem::{Problem, printable};
use serde::Deserialize;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use super::{families, page};
use crate::handle::Handle;
use crate::view::View;

/// One more ends the oldest, so that idle ones cannot lock a probe out.
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_LIMIT: Duration = Duration::from_secs(30);
/// The metrics and the page's data each cost a scan of the flow table, so they are made no more often than this.
const FRESH: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReadyQuery {
    /// A name or a VIP.
    service: Option<String>,
}

const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// The page may use only what this port serves, and no text can become a script.
const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'";

/// An answer that is made from the status.
#[derive(Clone, Copy)]
enum Report {
    Metrics,
    Overview,
}

struct Server {
    daemon: Handle,
    /// By `Report`.
    last: [Mutex<Option<(Instant, Bytes)>>; 2],
    losses: Mutex<page::Losses>,
}

pub fn listen(address: SocketAddr) -> Result<TcpListener, Problem> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(128)
    };
    listen().map_err(|error| {
        Problem::new(format!("cannot serve metrics on {address}"))
            .because(error)
            .help("give --metrics an address of this host and a free port, such as 127.0.0.1:9464")
    })
}

pub async fn serve(listener: TcpListener, daemon: Handle) {
    let server = Arc::new(Server { daemon, last: <_>::default(), losses: <_>::default() });
    let mut connections: Vec<JoinHandle<_>> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(FRESH / 10).await;
            continue;
        };
        connections.retain(|it| !it.is_finished());
        if connections.len() >= MAX_CONNECTIONS {
            connections.remove(0).abort();
        }
        let server = Arc::clone(&server);
        let answer = hyper::service::service_fn(move |request| Arc::clone(&server).answer(request));
        let mut http = hyper::server::conn::http1::Builder::new();
        let connection =
            http.keep_alive(false).max_buf_size(16 << 10).serve_connection(TokioIo::new(stream), answer);
        connections.push(tokio::spawn(tokio::time::timeout(CONNECTION_LIMIT, connection)));
    }
}

fn probe(failure: Option<&str>) -> (StatusCode, Bytes) {
    match failure {
        Some(failure) => (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", printable(failure)).into()),
        None => (StatusCode::OK, "ok\n".into()),
    }
}

impl Server {
    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let mut kind = METRICS_TYPE;
        let (status, body) = match request.uri().path() {
            _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
                (StatusCode::METHOD_NOT_ALLOWED, "this port is read-only\n".into())
            }
            "/healthz" => probe(self.daemon.owner.is_stuck().then_some("stuck")),
            "/readyz" => self.readiness(request.uri()),
            "/metrics" => self.report(Report::Metrics).await,
            "/overview.json" => {
                kind = "application/json";
                self.report(Report::Overview).await
            }
            path => match page::file(path) {
                Some((its_kind, text)) => {
                    kind = its_kind;
                    (StatusCode::OK, text.into())
                }
                None => (StatusCode::NOT_FOUND, "ask for /, /metrics, /healthz or /readyz\n".into()),
            },
        };
        let mut response = Response::new(Full::new(body));
        *response.status_mut() = status;
        for (name, value) in [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, PAGE_POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-store"),
        ] {
            response.headers_mut().insert(name, header::HeaderValue::from_static(value));
        }
        Ok(response)
    }

    fn readiness(&self, uri: &Uri) -> (StatusCode, Bytes) {
        // A misspelt key must not get the answer for the whole node.
        let Ok(Query(ReadyQuery { service })) = Query::try_from_uri(uri) else {
            return (StatusCode::BAD_REQUEST, "ask for /readyz or /readyz?service=NAME\n".into());
        };
        match self.daemon.owner.obstacle(service.as_deref()) {
            Ok(obstacle) => probe(obstacle.as_ref().map(|it| it.text.as_str())),
            Err(_) => (StatusCode::NOT_FOUND, "there is no such service; `lb status` lists them\n".into()),
        }
    }

    async fn report(self: Arc<Self>, report: Report) -> (StatusCode, Bytes) {
        // In a task of its own, or clients that hang up could start scan after scan.
        match tokio::spawn(self.render(report)).await {
            Ok(Ok(text)) => (StatusCode::OK, text),
            _ => probe(Some("cannot read the data path")),
        }
    }

    async fn render(self: Arc<Self>, report: Report) -> Result<Bytes, Problem> {
        let mut last = self.last[report as usize].lock().await;
        if let Some((_, text)) = last.as_ref().filter(|(made, _)| made.elapsed() < FRESH) {
            return Ok(text.clone());
        }
        let status = self.daemon.status(StatusQuery::default()).await?;
        let (is_stuck, losses) = (self.daemon.owner.is_stuck(), self.losses.lock().await.follow(&status));
        let render = move |view: &View| match report {
            Report::Metrics => Ok(families::render(&status, view)),
            Report::Overview => Ok(page::overview(&status, is_stuck, &losses)),
        };
        let text = self.daemon.owner.read(render).await?;
        Ok(last.insert((Instant::now(), text.into())).1.clone())
    }
}

//! Bounds the API's connections, so that idle clients cannot use up the descriptors that health checks need.

use std::convert::Infallible;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinHandle;
use tokio::time::sleep;

const MAX_CONNECTIONS: u64 = 256;
/// A client has this long to send its request before it may lose its place to another.
const GRACE: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_millis(10);

/// Since when a connection has been waiting for its client. None while the client waits for the daemon.
#[derive(Clone)]
struct IdleSince(Arc<Mutex<Option<Instant>>>);

impl IdleSince {
    fn now(&self) {
        *self.0.lock() = Some(Instant::now());
    }
}

/// Lives in a request's body, which a handler drops once it has read it.
struct Reading(IdleSince);

impl Drop for Reading {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}

struct Connection {
    task: JoinHandle<()>,
    idle_since: IdleSince,
}

/// At the limit, a new client takes the place of the one that has been idle longest, or waits for one.
pub async fn serve(listener: UnixListener, router: Router) {
    let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
    let limit = (descriptors / 8).clamp(4, MAX_CONNECTIONS) as usize;
    let mut connections: Vec<Connection> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(RETRY).await;
            continue;
        };
        if has_hung_up(&stream) {
            continue;
        }
        loop {
            connections.retain(|it| !it.task.is_finished());
            if connections.len() < limit {
                break;
            }
            let idle = connections
                .iter()
                .zip(0..)
                .filter_map(|(it, index)| Some(((*it.idle_since.0.lock())?, index)));
            match idle.min() {
                Some((since, index)) if since.elapsed() >= GRACE => {
                    let Connection { task, .. } = connections.swap_remove(index);
                    task.abort();
                    task.await.ok();
                }
                _ => sleep(RETRY).await,
            }
        }
        let idle_since = IdleSince(Arc::new(Mutex::new(Some(Instant::now()))));
        let task = tokio::spawn(converse(stream, router.clone(), idle_since.clone()));
        connections.push(Connection { task, idle_since });
    }
}

/// A client that gave up in the backlog, as while the daemon was stopped, must not have its change made long after.
fn has_hung_up(stream: &UnixStream) -> bool {
    let mut polled = [PollFd::new(stream.as_fd(), PollFlags::empty())];
    poll(&mut polled, PollTimeout::ZERO).is_ok()
        && polled[0].revents().is_some_and(|events| events.contains(PollFlags::POLLHUP))
}

async fn converse(stream: UnixStream, router: Router, idle_since: IdleSince) {
    let peer = stream.peer_cred().ok();
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(peer);
        answer(request, router.clone(), idle_since.clone())
    });
    hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok();
}

async fn answer(
    request: Request<Incoming>,
    router: Router,
    idle_since: IdleSince,
) -> Result<Response<Body>, Infallible> {
    let (is_trace, reading) = (request.uri().path() == "/v1/trace", Reading(idle_since.clone()));
    let request = request.map(|body| {
        Body::new(body.map_frame(move |frame| {
            let _ = &reading;
            frame
        }))
    });
    let response = TowerToHyperService::new(router).call(request).await?;
    // A trace may rightly be silent for long, and only one runs at a time.
    if is_trace && response.status().is_success() {
        return Ok(response);
    }
    idle_since.now();
    // Mapping a body hides its length, so only streams are watched for a reader that has stalled.
    if hyper::body::Body::size_hint(response.body()).exact().is_some() {
        return Ok(response);
    }
    Ok(response.map(|body| {
        Body::new(body.map_frame(move |frame| {
            idle_since.now();
            frame
        }))
    }))
}

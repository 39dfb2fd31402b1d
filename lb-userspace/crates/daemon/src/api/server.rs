//! The routes.

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use lb_model::api::{
    BackendVerb, Command, DenyList, DenyVerb, Edit, EventList, EventQuery, ExplainQuery, Explanation, Export,
    FlowQuery, KillReport, NodeVerb, Receipt, Status, StatusQuery, TableQuery, TableReport, TraceQuery,
};
use lb_model::problem::{Kind, Problem};
use serde::de::DeserializeOwned;
use tokio::net::UnixListener;
use tokio::sync::mpsc::Receiver;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;

use super::sender::Sender;
use crate::handle::Handle;
use crate::history;

const MAX_REQUEST_KIB: usize = 256;
/// etcd itself takes less, unless it is told otherwise.
const MAX_PUSH_KIB: usize = 8192;

type Reply<T> = Result<Json<T>, Failure>;
type Body = Result<Bytes, BytesRejection>;
type Asked<T> = Result<Query<T>, QueryRejection>;

/// A problem, as an HTTP response.
struct Failure(Problem);

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.kind {
            Kind::Failure | Kind::NoDaemon => StatusCode::CONFLICT,
            Kind::Usage => StatusCode::BAD_REQUEST,
            Kind::NotFound => StatusCode::NOT_FOUND,
            Kind::Timeout => StatusCode::GATEWAY_TIMEOUT,
        };
        (status, Json(self.0)).into_response()
    }
}

pub async fn serve(listener: UnixListener, daemon: Handle) {
    let command = |daemon: State<Handle>, sender: Sender, command: Result<Command, Problem>| async move {
        daemon.command(command?, sender.0).await.map(Json).map_err(Failure)
    };
    let unknown = || async { Failure(malformed("there is no such route or method").kind(Kind::NotFound)) };
    let router = Router::new()
        .route("/v1/ping", get(|| async { Json(serde_json::json!({})) }))
        .route("/v1/status", get(status))
        .route("/v1/table", get(table))
        .route("/v1/explain", get(explain))
        .route("/v1/config", get(export))
        .route("/v1/flows", get(flows))
        .route("/v1/flows/kill", post(kill))
        .route("/v1/events", get(events))
        .route("/v1/trace", get(trace))
        .route(
            "/v1/node",
            get(|daemon: State<Handle>| async move { daemon.node().await.map(Json).map_err(Failure) }),
        )
        .route(
            "/v1/fleet",
            get(|daemon: State<Handle>| async move { daemon.fleet().await.map(Json).map_err(Failure) }),
        )
        .route("/v1/node/forget", post(forget))
        .route("/v1/node/{verb}", post(node))
        .route("/v1/config/push", post(push).layer(DefaultBodyLimit::max(MAX_PUSH_KIB << 10)))
        .route(
            "/v1/config/recover",
            post(move |daemon, sender, body| command(daemon, sender, parse(body).map(Command::Recover))),
        )
        .route("/v1/backend/{verb}", post(backend))
        .route("/v1/deny", get(deny_list))
        .route("/v1/deny/{verb}", post(deny))
        .route(
            "/v1/service/add",
            post(move |daemon, sender, body| {
                command(daemon, sender, parse(body).map(Edit::AddService).map(Command::Edit))
            }),
        )
        .route(
            "/v1/service/remove",
            post(move |daemon, sender, body| {
                command(daemon, sender, parse(body).map(Edit::RemoveService).map(Command::Edit))
            }),
        )
        .route(
            "/v1/reload",
            post(move |daemon, sender, body| command(daemon, sender, parse(body).map(Command::Reload))),
        )
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
        .layer(DefaultBodyLimit::max(MAX_REQUEST_KIB << 10))
        .with_state(daemon.clone());
    // Clients wait in the backlog, so that none sees the state before the first results are in.
    daemon.owner.opened().await;
    super::connections::serve(listener, router).await;
}

fn malformed(cause: impl std::fmt::Display) -> Problem {
    Problem::new("the daemon does not understand the request")
        .because(cause)
        .help("use an lb of the daemon's version, or see the API in docs/openapi.json")
        .kind(Kind::Usage)
}

fn parse<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    parse_within(body, MAX_REQUEST_KIB)
}

fn parse_within<T: DeserializeOwned>(body: Body, kib: usize) -> Result<T, Problem> {
    let body = body.map_err(|rejection| match rejection.status() {
        StatusCode::PAYLOAD_TOO_LARGE => malformed(format!("it is larger than the limit of {kib} KiB")),
        _ => malformed(rejection),
    })?;
    serde_json::from_slice(if body.is_empty() { b"{}" } else { &body }).map_err(malformed)
}

async fn backend(
    daemon: State<Handle>,
    sender: Sender,
    verb: Result<Path<BackendVerb>, PathRejection>,
    body: Body,
) -> Reply<Receipt> {
    daemon
        .command(Command::Edit(Edit::Backend(verb.map_err(malformed)?.0, parse(body)?)), sender.0)
        .await
        .map(Json)
        .map_err(Failure)
}

async fn deny(
    daemon: State<Handle>,
    sender: Sender,
    verb: Result<Path<DenyVerb>, PathRejection>,
    body: Body,
) -> Reply<Receipt> {
    let edit = Edit::Deny(verb.map_err(malformed)?.0, parse(body)?);
    daemon.command(Command::Edit(edit), sender.0).await.map(Json).map_err(Failure)
}

async fn deny_list(daemon: State<Handle>) -> Reply<DenyList> {
    daemon.owner.read(|view| Ok(DenyList::of(&view.config().denied))).await.map(Json).map_err(Failure)
}

async fn node(
    daemon: State<Handle>,
    sender: Sender,
    verb: Result<Path<NodeVerb>, PathRejection>,
) -> Reply<Receipt> {
    daemon.command(Command::Node(verb.map_err(malformed)?.0), sender.0).await.map(Json).map_err(Failure)
}

async fn forget(daemon: State<Handle>, sender: Sender, body: Body) -> Reply<Receipt> {
    daemon.forget(parse(body)?, sender.0).await.map(Json).map_err(Failure)
}

async fn push(daemon: State<Handle>, sender: Sender, body: Body) -> Reply<Receipt> {
    let is_too_large = body.as_ref().is_err_and(|it| it.status() == StatusCode::PAYLOAD_TOO_LARGE);
    let advice = |problem: Problem| {
        if is_too_large {
            problem.help("push it straight to etcd, with `lb config push FILE --etcd URL`")
        } else {
            problem
        }
    };
    daemon
        .command(Command::Push(parse_within(body, MAX_PUSH_KIB).map_err(advice)?), sender.0)
        .await
        .map(Json)
        .map_err(Failure)
}

fn stream(lines: Receiver<Vec<u8>>) -> Response {
    let body =
        axum::body::Body::from_stream(ReceiverStream::new(lines).map(Ok::<_, std::convert::Infallible>));
    ([(axum::http::header::CONTENT_TYPE, "application/x-ndjson")], body).into_response()
}

async fn flows(daemon: State<Handle>, query: Asked<FlowQuery>) -> Result<Response, Failure> {
    daemon.flows(query.map_err(malformed)?.0).await.map(stream).map_err(Failure)
}

async fn kill(daemon: State<Handle>, sender: Sender, body: Body) -> Reply<KillReport> {
    crate::kill::kill(&daemon.owner, parse(body)?, sender.0).await.map(Json).map_err(Failure)
}

async fn events(query: Asked<EventQuery>) -> Reply<EventList> {
    Ok(Json(EventList { events: history::after(query.map_err(malformed)?.after.unwrap_or(0), usize::MAX) }))
}

async fn trace(daemon: State<Handle>, query: Asked<TraceQuery>) -> Result<Response, Failure> {
    daemon.trace(query.map_err(malformed)?.0).await.map(stream).map_err(Failure)
}

async fn status(daemon: State<Handle>, query: Asked<StatusQuery>) -> Reply<Status> {
    daemon.status(query.map_err(malformed)?.0).await.map(Json).map_err(Failure)
}

async fn table(daemon: State<Handle>, query: Asked<TableQuery>) -> Reply<TableReport> {
    let query = query.map_err(malformed)?;
    daemon.owner.read(move |view| view.table(&query)).await.map(Json).map_err(Failure)
}

async fn explain(daemon: State<Handle>, query: Asked<ExplainQuery>) -> Reply<Explanation> {
    let query = query.map_err(malformed)?;
    daemon.owner.read(move |view| view.explain(&query)).await.map(Json).map_err(Failure)
}

async fn export(daemon: State<Handle>) -> Reply<Export> {
    daemon
        .owner
        .read(|view| {
            Ok(Export {
                config: view.config().to_string(),
                resolved: view.config().resolved().map(|it| it.to_string()),
            })
        })
        .await
        .map(Json)
        .map_err(Failure)
}

//! The routes.

use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, body::Bytes};
use serde::de::DeserializeOwned;
use tokio::net::UnixListener;

use super::{
    BackendVerb, Command, ExplainQuery, Explanation, Export, Receipt, Status, StatusQuery, TableQuery,
    TableReport,
};
use crate::daemon::Handle;
use crate::problem::{Kind, Problem};

const MAX_REQUEST_KIB: usize = 256;

type Reply<T> = Result<Json<T>, Problem>;
type Body = Result<Bytes, BytesRejection>;
type Asked<T> = Result<Query<T>, QueryRejection>;

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = match self.kind {
            Kind::Failure => StatusCode::CONFLICT,
            Kind::Usage => StatusCode::BAD_REQUEST,
            Kind::NotFound => StatusCode::NOT_FOUND,
            Kind::Timeout => StatusCode::GATEWAY_TIMEOUT,
        };
        (status, Json(self)).into_response()
    }
}

pub async fn serve(listener: UnixListener, daemon: Handle) {
    let command = |daemon: State<Handle>, command: Result<Command, Problem>| async move {
        daemon.command(command?).await.map(Json)
    };
    let unknown = || async { malformed("there is no such route or method").kind(Kind::NotFound) };
    let router = Router::new()
        .route("/v1/status", get(status))
        .route("/v1/table", get(table))
        .route("/v1/explain", get(explain))
        .route("/v1/config", get(export))
        .route("/v1/backend/{verb}", post(backend))
        .route(
            "/v1/service/add",
            post(move |daemon, body| command(daemon, parse(body).map(Command::AddService))),
        )
        .route(
            "/v1/service/remove",
            post(move |daemon, body| command(daemon, parse(body).map(Command::RemoveService))),
        )
        .route("/v1/reload", post(move |daemon, body| command(daemon, parse(body).map(Command::Reload))))
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
        .layer(DefaultBodyLimit::max(MAX_REQUEST_KIB << 10))
        .with_state(daemon.clone());
    // Clients wait in the backlog, so that none sees the state before the first results are in.
    daemon.opened().await;
    axum::serve(listener, router).await.ok();
}

fn malformed(cause: impl std::fmt::Display) -> Problem {
    Problem::new("the daemon does not understand the request")
        .because(cause)
        .help("use an lb of the daemon's version, or see the API in docs/commands.md")
        .kind(Kind::Usage)
}

fn parse<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    let body = body.map_err(|rejection| match rejection.status() {
        StatusCode::PAYLOAD_TOO_LARGE => {
            malformed(format!("it is larger than the limit of {MAX_REQUEST_KIB} KiB"))
        }
        _ => malformed(rejection),
    })?;
    serde_json::from_slice(if body.is_empty() { b"{}" } else { &body }).map_err(malformed)
}

async fn backend(
    daemon: State<Handle>,
    verb: Result<Path<BackendVerb>, PathRejection>,
    body: Body,
) -> Reply<Receipt> {
    daemon.command(Command::Backend(verb.map_err(malformed)?.0, parse(body)?)).await.map(Json)
}

async fn status(daemon: State<Handle>, query: Asked<StatusQuery>) -> Reply<Status> {
    let query = query.map_err(malformed)?;
    daemon.read(move |view| view.status(&query)).await.map(Json)
}

async fn table(daemon: State<Handle>, query: Asked<TableQuery>) -> Reply<TableReport> {
    let query = query.map_err(malformed)?;
    daemon.read(move |view| view.table(&query)).await.map(Json)
}

async fn explain(daemon: State<Handle>, query: Asked<ExplainQuery>) -> Reply<Explanation> {
    let query = query.map_err(malformed)?;
    daemon.read(move |view| view.explain(&query)).await.map(Json)
}

async fn export(daemon: State<Handle>) -> Reply<Export> {
    daemon.read(|view| Ok(Export { config: view.config().to_string() })).await.map(Json)
}

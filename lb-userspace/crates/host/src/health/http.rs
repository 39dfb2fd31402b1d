//! The `http` and `https` checks.

use std::net::{IpAddr, SocketAddr};

use http_body_util::{BodyExt, Empty};
use hyper::body::Bytes;
use hyper::{Request, header};
use hyper_util::rt::TokioIo;
use lb_model::config::HttpCheck;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};

use super::failure::{Failure, Outcome};
use super::tcp;
use super::tls::Connectors;

/// A short body is read to its end, so that the server logs no aborted request.
const BODY_TIMEOUT: std::time::Duration = std::time::Duration::from_millis(20);

pub async fn check(
    check: &HttpCheck,
    source: IpAddr,
    target: SocketAddr,
    connectors: &Connectors,
) -> Outcome {
    let Some(tls) = &check.tls else {
        return get(check, target, tcp::connect(source, target).await?).await;
    };
    let connector = connectors.get(tls).map_err(Failure::Local)?;
    let name = match &check.host {
        Some(host) => ServerName::try_from(without_port(host).to_owned()).map_err(failure)?,
        None => target.ip().into(),
    };
    get(check, target, connector.connect(name, tcp::connect(source, target).await?).await?).await
}

fn without_port(host: &str) -> &str {
    match host.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => host.split(':').next(),
    }
    .unwrap_or(host)
}

fn failure(error: impl std::fmt::Display) -> Failure {
    Failure::backend(error.to_string())
}

async fn get(check: &HttpCheck, target: SocketAddr, stream: impl AsyncRead + AsyncWrite + Unpin) -> Outcome {
    let request = Request::get(&check.path)
        .header(header::HOST, check.host.clone().unwrap_or_else(|| target.to_string()))
        .header(header::USER_AGENT, "lb-health-check")
        .header(header::CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(failure)?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(failure)?;
    let exchange = async {
        let mut response = sender.send_request(request).await.map_err(failure)?;
        tokio::time::timeout(BODY_TIMEOUT, async { while let Some(Ok(_)) = response.frame().await {} })
            .await
            .ok();
        match response.status().as_u16() {
            status if check.statuses.iter().any(|range| range.contains(&status)) => Ok(()),
            status => Err(Failure::backend(format!("{} gave status {status}", check.path))),
        }
    };
    // The connection's errors reach the exchange.
    let drive = async {
        connection.await.ok();
        std::future::pending().await
    };
    tokio::select! {
        outcome = exchange => outcome,
        never = drive => never,
    }
}

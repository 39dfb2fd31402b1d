//! The `http` and `https` checks.

mod version1;
mod version2;

use std::net::SocketAddr;
use std::time::Duration;

use lb_model::config::HttpCheck;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;

use super::failure::{Failure, Outcome};
use super::tls::{self, Connectors};

const USER_AGENT: &str = "lb-health-check";
/// A short body is read to its end, so that the server logs no aborted request. The verdict does not wait for that.
const BODY_TIMEOUT: Duration = Duration::from_millis(20);

/// A GET.
struct Request<'a> {
    host: String,
    path: &'a str,
}

impl<'a> Request<'a> {
    fn new(check: &'a HttpCheck, target: SocketAddr) -> Self {
        let host = check.host.clone().unwrap_or_else(|| {
            let (address, default_port) =
                (target.to_string(), if check.tls.is_some() { ":443" } else { ":80" });
            address.strip_suffix(default_port).unwrap_or(&address).to_owned()
        });
        Self { host, path: check.path.split('#').next().unwrap_or_default() }
    }
}

pub async fn check(
    check: &HttpCheck,
    stream: TcpStream,
    target: SocketAddr,
    connectors: &Connectors,
) -> Outcome {
    let request = Request::new(check, target);
    let status = if let Some(trust) = &check.tls {
        let connector = connectors.get(trust).map_err(Failure::Local)?;
        let name = match &check.host {
            Some(host) => ServerName::try_from(without_port(host).to_owned())
                .map_err(|error| Failure::backend(error.to_string()))?,
            None => target.ip().into(),
        };
        let stream =
            connector.connect(name, stream).await.map_err(|error| tls::handshake_failure(error, trust))?;
        if stream.get_ref().1.alpn_protocol() == Some(tls::HTTP2) {
            version2::get(&request, stream).await?
        } else {
            version1::get(&request, stream).await?
        }
    } else {
        version1::get(&request, stream).await?
    };
    if check.statuses.iter().any(|range| range.contains(&status)) {
        return Ok(());
    }
    Err(Failure::backend(format!("{} gave status {status}", check.path)))
}

fn without_port(host: &str) -> &str {
    match host.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => host.split(':').next(),
    }
    .unwrap_or(host)
}

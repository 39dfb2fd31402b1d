//! The `http`, `https` and `grpc` checks.

mod body;
pub mod grpc;
mod version1;
mod version2;

use std::net::SocketAddr;
use std::time::Duration;

use lb_model::config::{HttpCheck, Tls};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use self::body::Body;
use super::failure::{Failure, Outcome};
use super::tls::{self, Connectors, Offer};

const USER_AGENT: &str = "lb-health-check";
/// A short body is read to its end, so that the server logs no aborted request. The verdict does not wait for that.
const BODY_TIMEOUT: Duration = Duration::from_millis(20);

/// A GET.
struct Request<'a> {
    host: String,
    path: &'a str,
    check: &'a HttpCheck,
}

impl<'a> Request<'a> {
    fn new(check: &'a HttpCheck, target: SocketAddr) -> Self {
        let host = authority(check.host.as_deref(), target, check.tls.is_some());
        Self { host, path: check.path.split('#').next().unwrap_or_default(), check }
    }

    /// Refuses a wrong status. Returns the body's test, if the check has one.
    fn judge(&self, status: u16) -> Result<Option<Body<'a>>, Failure> {
        if self.check.statuses.iter().any(|range| range.contains(&status)) {
            return Ok(Body::of(self.check));
        }
        Err(Failure::backend(format!("{} gave status {status}", self.check.path)))
    }
}

pub async fn check(
    check: &HttpCheck,
    stream: TcpStream,
    target: SocketAddr,
    connectors: &Connectors,
) -> Outcome {
    let request = Request::new(check, target);
    let Some(trust) = &check.tls else { return version1::get(&request, stream).await };
    let stream =
        start_tls(stream, (trust, Offer::AnyHttp), check.host.as_deref(), target, connectors).await?;
    if stream.get_ref().1.alpn_protocol() == Some(tls::HTTP2) {
        version2::get(&request, stream).await
    } else {
        version1::get(&request, stream).await
    }
}

fn authority(host: Option<&str>, target: SocketAddr, has_tls: bool) -> String {
    let (address, default_port) = (target.to_string(), if has_tls { ":443" } else { ":80" });
    host.or(address.strip_suffix(default_port)).unwrap_or(&address).to_owned()
}

async fn start_tls(
    stream: TcpStream,
    (trust, offer): (&Tls, Offer),
    host: Option<&str>,
    target: SocketAddr,
    connectors: &Connectors,
) -> Result<TlsStream<TcpStream>, Failure> {
    let connector = connectors.get(trust, offer).map_err(Failure::Local)?;
    let name = match host {
        Some(host) => ServerName::try_from(without_port(host).to_owned())
            .map_err(|error| Failure::backend(error.to_string()))?,
        None => target.ip().into(),
    };
    connector.connect(name, stream).await.map_err(|error| tls::handshake_failure(error, trust))
}

fn without_port(host: &str) -> &str {
    match host.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => host.split(':').next(),
    }
    .unwrap_or(host)
}

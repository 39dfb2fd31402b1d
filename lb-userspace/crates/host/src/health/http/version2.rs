//! A GET in HTTP/2, for a server that picks it in the TLS handshake. Some speak nothing else.

use hyper::header;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::{BODY_TIMEOUT, Request, USER_AGENT};
use crate::health::failure::Failure;
use crate::health::tls;

pub async fn get<S>(Request { host, path }: &Request<'_>, stream: S) -> Result<u16, Failure>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let request = hyper::Request::get(format!("https://{host}{path}"))
        .header(header::USER_AGENT, USER_AGENT)
        .header(header::ACCEPT, "*/*")
        .body(())
        .map_err(|error| Failure::backend(error.to_string()))?;
    let (sender, mut connection) = h2::client::handshake(stream).await.map_err(failure)?;
    let exchange = async { sender.ready().await?.send_request(request, true)?.0.await };
    // The connection's errors reach the exchange.
    let drive = async {
        (&mut connection).await.ok();
        std::future::pending().await
    };
    let response = tokio::select! {
        response = exchange => response.map_err(failure)?,
        never = drive => never,
    };
    let status = response.status().as_u16();
    tokio::spawn(timeout(BODY_TIMEOUT, async move {
        let mut body = response.into_body();
        let read_body = async move { while let Some(Ok(_)) = body.data().await {} };
        tokio::join!(read_body, connection)
    }));
    Ok(status)
}

fn failure(error: h2::Error) -> Failure {
    let text = format!("HTTP/2: {error}");
    error.into_io().map_or_else(|| Failure::backend(text), tls::read_failure)
}
